"""Results in figures."""
