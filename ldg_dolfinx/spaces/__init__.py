"""Broken polynomials on a mesh: bases, points, faces and the constant matrices."""
