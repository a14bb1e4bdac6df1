"""Studies in a problem's parameters: steady branches, and fits to data."""
