"""Variables: single numbers that are solved for with the densities, such as a bath's content.

Each has either a rate, or a balance that it must keep at 0.

- options.py has `Variable`, which users state, and checks.py refuses those that make no sense.
- equations.py evaluates their equations in a stage.
- jacobian.py eliminates them from Newton's step, and border.py is their part in its iteration.
- roots.py rounds off a variable that stands under a root.
- effect.py adds all that to a run, with their start and their share in the control of the steps.
"""
