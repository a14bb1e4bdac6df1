"""Sparse block matrices, their factors, and the choice of the linear solver."""
