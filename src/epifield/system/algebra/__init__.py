"""Linearised systems: Jacobians, their inverses, and the pencil of R0."""
