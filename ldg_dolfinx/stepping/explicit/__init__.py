"""Explicit Runge-Kutta-Chebyshev steps of the edge scheme."""
