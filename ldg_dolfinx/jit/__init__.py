"""Compiling UFL: forms through DOLFINx, pointwise expressions through FFCx."""
