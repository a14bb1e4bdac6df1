"""Diffusivities that jump with a density, have a pole, or are tables."""
