"""The ldg-dolfinx command."""
