"""Diffusivities that jump with a density, are steep, have a pole, or are tables.

No quadrature follows such a law, so the edge scheme integrates it in the density, by Kirchhoff's
transformation (schemes/edge/kirchhoff.py). This folder prepares the diffusion matrix for that.

- terms.py takes the rough terms out of A, and tabulates their integrals.
- separation.py writes an entry of A as a sum of products, of which one factor holds the density.
- shifts.py does what is needed first if the place of a jump is not a constant.
"""
