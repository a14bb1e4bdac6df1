"""Sparse block matrices, their factors and coarse level, and PETSc's options."""
