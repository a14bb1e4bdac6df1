"""What solved potentials need beyond their forms. docs/fields.md describes them."""
