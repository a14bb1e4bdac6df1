"""Formulas as graphs of scalar operations, which NumPy evaluates at points and on intervals."""
