"""Branches of steady states over a range of one setting, and their critical points."""
