"""Random gradient flows and nonlocal problems on a line, and other methods that solve them."""
