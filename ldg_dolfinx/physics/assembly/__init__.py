"""Integrating kernels over cells and faces, for the terms of any effect.

cells, faces: the moments of a source and of a flux, and their Jacobians.
matrices: the constant matrices of the method, which DOLFINx assembles.
packs: the cells as the schemes' C code reads them, several at a time.
timed: data that change with the time.

Each C file serves the module of its name. The headers serve the schemes' C files too.
"""
