"""Cutting a mesh along the surfaces on which formulas jump.

A *test* is a comparison of formulas of the coordinates. A *surface* is where a function changes its
sign, and its *mark* is its index in the list of surfaces. shaping.py starts the work, and
fitting.py leads it through these steps:

1. Find the planes and the surfaces (surfaces.py, levels.py, contours.py).
2. Refine until each surface is nearly flat in each cell (resolving.py).
3. Put faces on the surfaces (contacts.py, snapping.py, cutting.py).
4. Bend those faces onto the surfaces (curving.py, surface_nodes.py, relaxing.py).
5. Compare the mesh with the tests (checking.py), and refine and cut again where it is wrong.

All of this works on layouts, and on one rank.
"""
