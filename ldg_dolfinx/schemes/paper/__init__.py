"""The scheme of Gómez, Jüngel and Perugia. Start with equations.py, which has its four equations.

The mixed system solves them as they stand there. diffusion.c eliminates ζ, σ and q from them, for
the condensed system.
"""
