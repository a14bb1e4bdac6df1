"""Repeating a run on better meshes until it meets a requested accuracy.

Each such run is a *pass*. It has two kinds of estimate of its error. Its *own estimate* comes from
that pass alone, mainly from the jumps of the densities between cells, and shows where to refine.
The estimate that must meet the accuracy comes from its *distance* to the pass before, which is the
relative difference in the densities and in all else that the user reads.

passes.py has the loop. In each turn, survey.py watches the run, estimates.py judges its error,
deciding.py says whether to go on, planning.py by how much, and refining.py makes the next mesh.
docs/inside/studies.md has the formulas.
"""
