"""Following steady states in a parameter. docs/branches.md describes it."""
