"""Case counts, and the periods that they cover."""
