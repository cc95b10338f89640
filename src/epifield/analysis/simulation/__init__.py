"""Trajectories in time."""
