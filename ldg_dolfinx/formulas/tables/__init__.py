"""Measured curves, grids and images, as functions in formulas."""
