"""Scans: a run for every combination of some values of parameters, and a row for each."""
