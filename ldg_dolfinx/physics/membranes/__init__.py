"""Membranes: interior faces through which a law gives the whole flux of some species.

- options.py has `Membrane`, which users state.
- forms.py traces its law in UFL.
- faces.py finds its faces on the mesh, and checks them.
- effect.py has the term of the flux, and adds it to a run.
"""
