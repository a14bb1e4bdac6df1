"""Convolutions c(x) = ∫ K(x′ − x) g(ρ(x′)) dx′, for a *kernel function* K and an *operand* g.

A convolution is a further component of the unknowns, which stores nothing, so every law can read
it. It is computed by Fourier transforms on a uniform *grid* of B-splines that covers the mesh.

- options.py has `Convolution`, which users state, and forms.py traces it.
- kernel_function.py evaluates K and finds its reach, and rays.py integrates it.
- splines.py has the B-splines, and grid.py takes polynomials to the grid and back, with grid.c.
- spectrum.py makes the Fourier transform of K on a grid, and spectra.py chooses the grid.
- convolver.py puts all these together. transform.py serves the analysis of stability.
- effect.py adds their equations to a run.
"""
