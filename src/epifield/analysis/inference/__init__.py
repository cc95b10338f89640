"""Fits to case counts, and their ranking."""
