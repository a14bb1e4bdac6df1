"""Pictures of stored results. None needs a display."""
