"""Whole jobs, and other solvers for them. It needs none of this project, and runs beside them."""
