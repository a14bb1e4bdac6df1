"""Time formulas, step control, and the nonlinear and linear solvers."""
