"""The steps in time: formulas, their control, and what follows a failed solve.

From the top down:

- method.py puts the parts together for one problem.
- integrator.py advances a history by one step, which is explicit (explicit/) or implicit.
- implicit.py repeats attempts until one is accepted. control.py gives their length and order.
- stepper.py makes one attempt, from the stages of a formula in formulas.py.
- remedies.py solves one stage, and lists what follows any failure.
"""
