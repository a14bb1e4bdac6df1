"""Compiling variational forms and expressions with DOLFINx.

In its own cache, FFCx waits for whoever began a module first, even if that process has been killed.
So it builds only in a private draft, and reads only whole entries of the package's cache.
"""

import os
import sysconfig
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import ffcx
import ffcx.naming
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.map_integrands import map_integrands

from ...base.errors import SetupError
from ...base.parallel import collective, comm_of
from ..rewriting import inputs_of, nodes_of, substitute
from ..symbolic import VARIABLES, Expr, is_parameter
from ..symbols import SCHEME_SETTINGS, SETTINGS, Clock
from . import cache, toolchain
from .memory_read import teach_ffcx

_FLAGS = ["-O2", "-g0", "-w"]
_ENVIRONMENT = ("CFLAGS", "CPPFLAGS", "LDFLAGS", "LDSHARED")


def compile_form(form: ufl.Form, mesh: Mesh, settings: Expr = None) -> fem.Form:
    """Compile `form`, with its parameters as constants. The constant `settings` is `SETTINGS`."""
    bound = _bind(form, mesh, settings)
    with collective(comm_of(mesh)):
        options = _compiled(bound)
    compiled = fem.form(bound, jit_options=options, jit_comm=MPI.COMM_SELF)
    vars(compiled)["source"] = form  # whose parameters may own the memory that it reads
    return compiled


def compile_without_mesh(form: ufl.Form) -> Any:
    """For `fem.create_form`, which binds it to any mesh of its kind."""
    return fem.compile_form(MPI.COMM_SELF, form, {"scalar_type": np.float64}, _compiled(form))


def compile_expression(expression: Expr, points: np.ndarray, mesh: Mesh) -> fem.Expression:
    """For evaluation at these points of the reference cell."""

    def compile_with(options: dict[str, Any]) -> fem.Expression:
        return fem.Expression(expression, points, MPI.COMM_SELF, jit_options=options)

    with collective(comm_of(mesh)):
        signature = ffcx.naming.compute_signature([(expression, points)], "")
        return compile_with(_cached(signature, compile_with))


def _compiled(form: ufl.Form) -> dict[str, Any]:
    def compile_with(options: dict[str, Any]) -> object:
        return fem.compile_form(MPI.COMM_SELF, form, {"scalar_type": np.float64}, options)

    return _cached(form.signature(), compile_with)


def _cached(signature: str, compile_with: Callable[[dict[str, Any]], object]) -> dict[str, Any]:
    """The options with which DOLFINx finds in the cache what `compile_with(options)` makes."""

    def options(folder: Path) -> dict[str, Any]:
        return {"cache_dir": folder, "cffi_extra_compile_args": _FLAGS}

    def build(draft: Path) -> None:
        try:
            teach_ffcx()
            compile_with(options(draft))
        except Exception as error:
            toolchain.compiler()
            raise SetupError(
                f"A form could not be compiled: {error}. The compiler needs Python's headers "
                "(Debian, Ubuntu: apt install python3-dev)."
            ) from error

    versions = ffcx.__version__, basix.__version__, sysconfig.get_config_var("SOABI")
    settings = [os.environ.get(name) for name in _ENVIRONMENT], ffcx.get_options(), _FLAGS
    return options(cache.entry(toolchain.key(signature, versions, settings), build))


def _bind(form: ufl.Form, mesh: Mesh, settings: Expr) -> ufl.Form:
    nodes = nodes_of(integral.integrand() for integral in form.integrals())
    replacements = {SETTINGS: settings}
    for node in nodes:
        if isinstance(node, Clock):
            replacements[node] = settings[0]
        elif node is VARIABLES:
            replacements[node] = ufl.as_vector([settings[k] for k in range(1, SCHEME_SETTINGS)])
        elif isinstance(node, ufl.SpatialCoordinate | ufl.FacetNormal):
            replacements[node] = type(node)(mesh)
    if parameters := list(filter(is_parameter, inputs_of(nodes).values())):
        values = fem.Constant(mesh, np.array([float(node.expression()) for node in parameters]))
        replacements |= {node: values[i] for i, node in enumerate(parameters)}
    return map_integrands(lambda integrand: substitute(integrand, replacements), form)
