"""The diode's current at five biases by DEVSIM, with the models that come with it.

Usage: diode.py WIDTH, for cells of that width at the junction. It needs a BLAS and LAPACK
(Debian, Ubuntu: apt install libopenblas0-serial).
"""

import json
import os
import sys
import time

os.environ.setdefault("DEVSIM_MATH_LIBS", "libopenblas.so.0")

import devsim
from devsim.python_packages import model_create, simple_physics

WHERE = {"device": "diode", "region": "silicon"}
CONTACTS = ("left", "right")


def build(width: float) -> None:
    devsim.create_1d_mesh(mesh="line")
    for tag, x, spacing in (("left", 0, 8), ("junction", 5e-6, 1), ("right", 1e-5, 8)):
        devsim.add_1d_mesh_line(mesh="line", pos=x, ps=spacing * width, tag=tag)
    for name in CONTACTS:
        devsim.add_1d_contact(mesh="line", name=name, tag=name, material="metal")
    devsim.add_1d_region(mesh="line", material="Si", region="silicon", tag1="left", tag2="right")
    devsim.finalize_mesh(mesh="line")
    devsim.create_device(mesh="line", device="diode")
    simple_physics.SetSiliconParameters(*WHERE.values(), 300)
    for name in ("taun", "taup"):
        devsim.set_parameter(**WHERE, name=name, value=1e-8)
    doping = "1e18 * (step(x - 5e-6) - step(5e-6 - x))"
    model_create.CreateNodeModel(*WHERE.values(), "NetDoping", doping)


def reach_equilibrium() -> None:
    model_create.CreateSolution(*WHERE.values(), "Potential")
    simple_physics.CreateSiliconPotentialOnly(*WHERE.values())
    for name in CONTACTS:
        devsim.set_parameter(device="diode", name=f"{name}_bias", value=0.0)
        simple_physics.CreateSiliconPotentialOnlyContact(*WHERE.values(), name)
    devsim.solve(type="dc", absolute_error=1.0, relative_error=1e-10, maximum_iterations=30)
    for name in ("Electrons", "Holes"):
        model_create.CreateSolution(*WHERE.values(), name)
        devsim.set_node_values(**WHERE, name=name, init_from=f"Intrinsic{name}")
    simple_physics.CreateSiliconDriftDiffusion(*WHERE.values())
    for name in CONTACTS:
        simple_physics.CreateSiliconDriftDiffusionAtContact(*WHERE.values(), name)


def current(bias: float) -> float:
    devsim.set_parameter(device="diode", name="left_bias", value=bias)
    devsim.solve(type="dc", absolute_error=1e10, relative_error=1e-8, maximum_iterations=30)
    return sum(
        devsim.get_contact_current(device="diode", contact="left", equation=equation)
        for equation in (simple_physics.ece_name, simple_physics.hce_name)
    )


started = time.perf_counter()
build(float(sys.argv[1]))
reach_equilibrium()
currents = [current(0.1 * k) for k in range(1, 6)]
print(json.dumps({"seconds": time.perf_counter() - started, "currents": currents}))
