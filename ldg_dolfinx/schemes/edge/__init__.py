"""The edge scheme, for densities that touch or come near their bounds."""
