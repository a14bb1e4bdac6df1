"""Compiling UFL and C: variational forms through DOLFINx, pointwise expressions to loops."""
