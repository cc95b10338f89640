"""A scenario put on its grid: rates, Jacobians and compiled loops."""
