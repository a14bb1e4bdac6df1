"""The problem, its equations on a mesh, and a folder for each physical effect.

A user states a `Problem` and a `Space`. The folder equations/ records the problem in UFL, and
`discretize` puts it on its mesh. The solver then reaches it through interfaces/, and finds its
effects in catalogue.py.
"""
