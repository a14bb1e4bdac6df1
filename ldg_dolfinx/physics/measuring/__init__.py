"""Measuring a solution: integrals, point values and errors.

- functionals.py integrates users' expressions, and sampling.py evaluates densities at points.
- rules.py traces the formulas of single numbers that take such values, which are the variables'
  equations and the test that stops a run. rule_values.py evaluates them.
- estimate.py estimates the error in space, and exact_errors.py has that against an exact solution.
"""
