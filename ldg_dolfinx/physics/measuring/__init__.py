"""Measuring a solution: integrals, point values and errors."""
