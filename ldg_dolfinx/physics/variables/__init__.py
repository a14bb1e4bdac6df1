"""Variables: single numbers that are solved for with the densities."""
