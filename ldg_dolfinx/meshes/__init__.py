"""Meshes with named parts."""
