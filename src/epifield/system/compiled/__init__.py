"""Numba loops for large grids. Only this folder imports Numba."""
