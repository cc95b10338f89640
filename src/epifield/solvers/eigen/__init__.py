"""Eigenvalues: Perron roots with their brackets, rightmost eigenvalues, and the roots of delay equations."""
