"""Repeating a run on better meshes until it meets a requested accuracy."""
