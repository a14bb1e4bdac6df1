"""The edge scheme, for densities that touch or come near their bounds.

Its unknown is the stored density P, a polynomial in each cell. docs/inside/edge.md explains it.

Start at scheme.py, which solves a stage, and at operator.py, which sums the terms. The equations
are in equations.py, wall_conditions.py and weak_form.py. diffusion.py evaluates most of them, and
moments.py finds the w that belongs to P.
"""
