"""Results over a grid of settings."""
