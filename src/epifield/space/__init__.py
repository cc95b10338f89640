"""Grids, kernels and movement operators. Nothing here knows of disease or formulas."""
