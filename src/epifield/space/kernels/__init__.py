"""Kernels on a grid: their profiles, weights and convolutions."""
