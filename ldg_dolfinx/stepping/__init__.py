"""The steps in time: formulas, their control, and what follows a failed solve.

From the top down:

- method.py puts the parts together for one problem.
- integrator.py advances a history by one step, which is explicit (explicit/) or implicit.
- implicit.py repeats attempts until one is accepted. control.py gives their length and order.
- stepper.py makes one attempt, from the stages of a formula in formulas.py.
- remedies.py solves one stage, and lists what follows any failure.

The words that these files share:

- A *step* leads from one accepted state to the next, and may take several *attempts*. An implicit
  attempt solves one or more *stages*, each of the form U(W) − history + τ · loss(W, time) = 0. U
  are the *moments* of the density against the basis, and that history combines earlier ones.
- A `History`, in contrast, is all that a run carries from step to step. Its `origin` is the time of
  the last switch, or 0.
- In time, the data may have a *switch*, where they jump, a *corner*, where their slope jumps, and
  smooth *features*, such as a pulse. A `Timeline` finds all three.
- An argument `stop` is a time that a step may not pass, usually the next output time. The option
  `stop` is the user's test that ends a run.
- An argument `work` counts iterations, Jacobians and rejections, for the statistics. The *work* in
  the balance of entropy is what reactions, sources and walls add to the entropy.

schemes/__init__.py has the words for the discretisation in space.
"""
