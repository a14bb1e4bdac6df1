"""A problem's equations in UFL, without a mesh."""
