"""The problem, its equations on a mesh, and a folder for each physical effect."""
