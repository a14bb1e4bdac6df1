"""What is recorded and checked after each step."""
