"""Integrating kernels over cells and faces, for the terms of any effect."""
