"""A stage's equations as PETSc vectors and matrices: condensed, or mixed."""
