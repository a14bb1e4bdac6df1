"""PFHub's benchmark 1b in FiPy, in the coupled form of its own Cahn-Hilliard example.

    python -m peers.spinodal CELLS SHARE TIME...

Each step is that share of the time so far plus 5. It prints the seconds and the energies, as JSON.
"""

import json
import sys
import time

import fipy
import numpy as np
from energies.spectral import spinodal_datum


def energies(cells: int, share: float, times: list[float]) -> list[float]:
    width = 200 / cells
    mesh = fipy.Grid2D(nx=cells, ny=cells, dx=width, dy=width)
    c = fipy.CellVariable(mesh, value=spinodal_datum(*np.array(mesh.cellCenters)), hasOld=True)
    psi = fipy.CellVariable(mesh, hasOld=True)
    slope = 10 * (c - 0.3) * (0.7 - c) * (1 - 2 * c)
    curvature = 10 * ((1 - 2 * c) ** 2 - 2 * (c - 0.3) * (0.7 - c))
    balance = fipy.TransientTerm(var=c) == fipy.DiffusionTerm(5, var=psi)
    linearized = fipy.ImplicitSourceTerm(curvature, var=c) - curvature * c + slope
    potential = fipy.ImplicitSourceTerm(1, var=psi) == linearized - fipy.DiffusionTerm(2, var=c)
    equations, solver = balance & potential, fipy.LinearLUSolver()

    now, found = 0.0, []
    for stop in times:
        while now < stop:
            later = min(now + share * (now + 5), stop)
            c.updateOld()
            psi.updateOld()
            equations.solve(dt=later - now, solver=solver)
            now = later
        values = np.reshape(c.value, (cells, cells))
        of_gradient = sum((np.diff(values, axis=axis) ** 2).sum() for axis in (0, 1))
        of_wells = (5 * (values - 0.3) ** 2 * (0.7 - values) ** 2).sum() * width**2
        found.append(float(of_wells + of_gradient))
    return found


if __name__ == "__main__":
    started = time.process_time()
    found = energies(int(sys.argv[1]), float(sys.argv[2]), [float(t) for t in sys.argv[3:]])
    print(json.dumps([time.process_time() - started, found]))
