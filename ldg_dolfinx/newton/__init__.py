"""Newton's method for one stage, by a PETSc SNES, with its systems and linear solvers."""
