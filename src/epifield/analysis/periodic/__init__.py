"""Periodic solutions: Poincaré maps, their fixed points and Floquet multipliers."""
