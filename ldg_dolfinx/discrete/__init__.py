"""Arrays on the mesh: bases, points, constant operators, scales and the initial moments."""
