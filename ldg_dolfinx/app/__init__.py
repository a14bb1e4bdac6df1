"""The command `ldg-dolfinx`, and the case files that it reads."""
