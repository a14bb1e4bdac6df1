"""Studies of models and of the method."""
