"""Fitting parameters to measurements.

An *experiment* is one run that data are compared with, and a *campaign* is all of them with their
data and the varied parameters. A *trial* solves each experiment for one choice of the parameters.
`fit.py` leads from the campaign through the search to the estimate, the profiles and the report.
"""
