"""A problem on its mesh: its medium, initial datum and scales, and what is read off a state."""
