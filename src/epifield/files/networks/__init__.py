"""Reading patches, and the travel between them."""
