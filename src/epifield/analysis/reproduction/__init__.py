"""Whether an infection invades: the disease-free state, R0 and thresholds."""
