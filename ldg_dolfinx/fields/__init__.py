"""How solved potentials change the control of a run. docs/fields.md describes them."""
