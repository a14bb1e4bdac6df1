"""Fields: potentials that the densities make, such as an electric one.

A field is one more component of the unknowns, after the species, and stores nothing. A *contact*
is a wall that fixes a species' value, and a *minority* is a species that a field keeps tiny.

- options.py has `Field`, which users state, and checks.py warns of what can spoil a run.
- forms.py adds the fields to the model in UFL, and term.py ties their equations to the species'.
- effect.py adds all that follows to a run.
- start.py finds the fields at t = 0, and currents.py the fluxes through contacts.
- equilibrium.py finds thermal equilibrium directly, where contacts.py says that it is the answer.
- norm.py and convergence.py measure errors, with the minorities' levels from depletion.py.
- contrast.py says which scheme is the more accurate.
- collapse.py and exhaustion.py end a run that has blown up, or has passed the limiting current.
"""
