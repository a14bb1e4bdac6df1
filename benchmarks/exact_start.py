"""BDF from exact values, which is how NGSolve's runs start. It reaches into the solver to do so."""

from dataclasses import replace

import ldg_dolfinx as ldg
from ldg_dolfinx.jit.kernel import Kernel
from ldg_dolfinx.solve import prepared
from ldg_dolfinx.stepping.state import Diagnostics
from ldg_dolfinx.symbolic import entries


def solve_from_exact(
    problem: ldg.Problem, time: ldg.Time, *, space: ldg.Space, solver: ldg.Solver
) -> ldg.Result:
    with prepared(problem, time, space, solver, ldg.Output()) as run:
        integrator, physics = run.integrator, run.discretization.physics
        scheme, _ = integrator.schemes.paper()
        basis, rho, unit = scheme.basis, physics.exact, scheme.scales.w
        diagnostics = Diagnostics(physics, basis)
        exact = Kernel(lambda: [rho, physics.entropy_variable(entries(rho))])
        supplied, integrator.past = integrator.state.supplied, []
        for step in range(time.order):
            scheme.set_time(step * time.step)
            values = exact(basis.points(basis.cells))
            U, w = (basis.moments(v * basis.weights[:, None]) for v in values)
            terms = replace(scheme.evaluate(basis.project(w)), U=U)
            state = diagnostics.state(step * time.step, terms, supplied, 0, unit)
            integrator.past.insert(0, replace(state, dt=time.step, order=time.order))
        return run.complete()
