"""Explicit Runge-Kutta-Chebyshev steps of the edge scheme.

A *step* (stepper.py) consists of several *substeps* (substeps.py). Each is one use of the formula
(chebyshev.py), with as many *stages* as the fastest rate of decay asks for (spectrum.py). choice.py
says when explicit steps need less work than implicit ones.

Here a stage is one evaluation of the *rate* dU/dt, and solves nothing. The *radius* is the spectral
radius of the rate's Jacobian, which is the fastest rate of decay.
"""
