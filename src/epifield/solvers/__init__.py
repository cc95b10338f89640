"""Time steppers, steady states and eigenvalues, on abstract operators."""
