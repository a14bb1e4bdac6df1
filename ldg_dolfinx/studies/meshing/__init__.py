"""The meshes that the solver makes for a problem, and the problem on each of them."""
