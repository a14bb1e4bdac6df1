"""Block matrices, their factors, and the coarse level of multigrid."""
