"""Velocities that carry the species, which add div(ωρv) to their balances.

A velocity is either given, or it depends on the densities, and is then called a *drift*. Users
state both in the `Medium`.

- velocity_forms.py and drift_forms.py have the fluxes of the two kinds in UFL.
- velocity_term.py and drift_terms.py have their terms, and the damping of a drift's false shocks.
- flux_jumps.py finds the cells at which a drift's flux jumps in space.
- effect.py adds the terms to a run, and says when it needs the edge scheme.
"""
