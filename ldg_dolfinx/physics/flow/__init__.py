"""Velocities that carry the species, given or depending on the densities."""
