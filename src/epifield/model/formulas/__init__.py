"""Formulas as a graph: reading them, their names, derivatives and limits."""
