"""Fits to case counts, their ranking, and forecasts."""
