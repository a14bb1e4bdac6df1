"""The scheme for densities at the edge of the admissible set. docs/edge.md describes it."""
