"""The method in UFL."""
