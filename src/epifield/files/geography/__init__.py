"""Maps, and data placed on them."""
