"""Ordinary problems with their answers. Nothing here knows the LDG solver."""
