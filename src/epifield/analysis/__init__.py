"""One module for each question that a researcher asks."""
