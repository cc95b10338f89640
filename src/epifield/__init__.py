"""Epidemics in space."""
