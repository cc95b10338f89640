"""Seeded random models, held against a plain dense solver that shares no code with epifield."""
