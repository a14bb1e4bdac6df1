"""The meshes that the solver makes for a problem, and the problem on each of them.

A formula *jumps* where a test in it, such as x < 1, changes its value. The meshes have faces there.
A *plane* is such a place that is perpendicular to an axis, and a *surface* is any other. The
*knots* of an axis are the places of the planes and of the box's ends. To *cut* a mesh is to split
its cells along the surfaces, which mesh/shapes/ does. Each mesh is held as a `Layout`, which has
all of it as arrays on every rank.
"""
