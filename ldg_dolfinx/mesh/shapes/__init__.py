"""Cutting a mesh along the surfaces on which formulas jump."""
