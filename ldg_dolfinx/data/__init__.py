"""What the input does in time and space, found from its formulas, and measured tables."""
