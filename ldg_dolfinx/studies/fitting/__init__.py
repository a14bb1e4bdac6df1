"""Fitting parameters to measurements. docs/fit.md describes it."""
