"""The boundary's conditions: Dirichlet values, given fluxes, and openings for a flow.

A *wall* is a piece of the boundary on which each species has just one condition.

- options.py has `Boundary`, which users state.
- facets.py splits the boundary into walls, and checks the conditions.
- forms.py has a wall's conditions in UFL.
- integrals.py integrates them over the facets, with the routines of integrals.c.
- terms.py has the terms of all walls, of which each scheme's diffusion takes `Walls`.
- effect.py adds to a run what the schemes do not have themselves.
"""
