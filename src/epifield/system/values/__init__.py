"""The values and bounds of formulas in space and time."""
