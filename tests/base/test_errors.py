"""Bad input to the library. Under mpirun, every rank must raise."""

import pytest
import ufl
from support import MILD_A, heat_model, run_python, unit_box

import ldg_dolfinx as ldg

SKT = ldg.models.skt(MILD_A, species=["u", "v"])


def solve(model=SKT, initial=(1, 1), time=0.01, solver=None, output=None, **data):
    problem = ldg.Problem(model, unit_box(1, 8), initial, **data)
    return ldg.solve(problem, time, solver=solver, output=output)


def at_the_right_end(x, inside, there):
    return ufl.conditional(x[0] > 0.95, there, inside)


BAD = {
    "must be a list of 2, but is a list of 3": lambda: solve(initial=[1, 1, 1]),
    "must be a 2×2 matrix": lambda: solve(ldg.Model(lambda rho: rho, ldg.Boltzmann([1, 1]))),
    "The reaction must be a list of 2": lambda: solve(SKT.with_reaction(lambda rho: rho[0])),
    "no entry for the species 'v'": lambda: solve(initial={"u": 1}),
    "'v' is negative at x = .0.95": lambda: solve(
        initial=lambda x: [1, at_the_right_end(x, 1, -1)]
    ),
    "'u' is not a finite number": lambda: solve(initial=lambda x: [ufl.sqrt(0.9 - x[0]), 1]),
    "exceeds 1": lambda: solve(
        ldg.models.volume_filling([1, 1]), lambda x: [0.5, at_the_right_end(x, 0.4, 0.6)]
    ),
    "could not be written in UFL": lambda: solve(initial=lambda x: [x[1], 1]),
    "but not on 'y'": lambda: solve(initial=lambda x, y: [1, 1]),
    "Did you mean 'left'": lambda: solve(boundaries=ldg.Boundary("lef", flux={"u": 1})),
    "boundary value of 'u' is negative": lambda: solve(
        boundaries=ldg.Boundary("right", value={"u": -1})
    ),
    "two conditions": lambda: solve(boundaries=[ldg.Boundary("left", value={"u": 1})] * 2),
    "outside the mesh": lambda: solve(output=ldg.Output(probes=[1.1])),
    "weight is not positive": lambda: solve(medium=ldg.Medium(weight=lambda x: 0.9 - x[0])),
    "N rows of N . 1": lambda: ldg.models.skt([[1, 1], [1, 1]]),
    "degree must be between 1 and": lambda: ldg.Space(0),
    "needs a step": lambda: ldg.Time(1, control="growth"),
    "end must be positive": lambda: ldg.Time(-1),
    "must exceed lower": lambda: ldg.box(1, 0, 4),
}


@pytest.mark.parallel
@pytest.mark.parametrize("message", BAD)
def test_bad_input_names_its_cause(message):
    with pytest.raises(ldg.InputError, match=message):
        BAD[message]()


@pytest.mark.parallel
def test_solve_that_cannot_converge():
    with pytest.raises(ldg.SolveError, match="failed at t = 0: Newton") as failure:
        solver = ldg.Solver(max_iterations=1, tolerance=1e-14)
        solve(initial=lambda x: [1 + x[0], 1], time=ldg.Time(1, step=1), solver=solver)
    assert failure.value.result.statistics["steps"] == 0


@pytest.mark.parametrize("source", [-1, lambda x: at_the_right_end(x, 0, -5)])
def test_sink_cannot_drive_a_density_negative(source):
    with pytest.raises(ldg.SolveError, match="out of its bounds") as failure:
        solve(heat_model(1e-3), 0.5, ldg.Time(1, step=0.05), source=source)
    # A sink of rate 1 empties the density 0.5 at t = 0.5, and the stronger one sooner.
    assert failure.value.result.time <= 0.5 + 1e-6


def test_mesh_dropped_by_an_error_does_not_block_later_runs():
    script = (
        "import contextlib, ldg_dolfinx as ldg\n"
        "def run(end): ldg.solve(ldg.Problem(model, ldg.box(0, 1, 2), 0.5), ldg.Time(end))\n"
        "model = ldg.models.porous_medium()\n"
        "with contextlib.suppress(ldg.InputError): run(-1)\n"
        "run(1)"
    )
    run = run_python("-c", script, timeout=60)
    assert (run.returncode, run.stderr) == (0, "")
