"""Meshes: boxes, files, shapes that are cut by formulas, and the polynomial spaces on them."""
