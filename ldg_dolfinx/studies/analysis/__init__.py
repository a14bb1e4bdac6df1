"""Checks of a model and a problem, linear stability, and tables of convergence."""
