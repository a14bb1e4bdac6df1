"""Compiling variational forms and expressions with DOLFINx.

In its own cache, FFCx waits for whoever began a module first, even if that process has been killed.
So it builds only in a private draft, and reads only whole entries of the package's cache.
"""

import os
import sysconfig
from collections.abc import Callable
from functools import partial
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
from ..symbols import FIRST_VARIABLE_SETTING, SCHEME_SETTINGS, SETTINGS, TIME_SETTING, Clock
from . import cache, toolchain
from .memory_read import teach_ffcx

_FLAGS = ["-O2", "-g0", "-w"]
_ENVIRONMENT = ("CFLAGS", "CPPFLAGS", "LDFLAGS", "LDSHARED")
"""The environment variables that change how a form is compiled."""


def compile_form(form: ufl.Form, mesh: Mesh, settings: Expr = None) -> fem.Form:
    """Compile a form on this mesh. All ranks must call it together.

    Its parameters become a constant, and the DOLFINx constant `settings` stands for `SETTINGS`.
    """
    bound = _bind(form, mesh, settings)
    with collective(comm_of(mesh)):
        options = _options_for_form(bound)
    compiled = fem.form(bound, jit_options=options, jit_comm=MPI.COMM_SELF)
    # Keep the form alive, since its parameters may own memory that the compiled code reads.
    vars(compiled)["source"] = form
    return compiled


def compile_without_mesh(form: ufl.Form) -> Any:
    """Compile a form for `fem.create_form`, which binds it to any mesh of its kind."""
    return _compile_by_dolfinx(form, _options_for_form(form))


def compile_expression(expression: Expr, points: np.ndarray, mesh: Mesh) -> fem.Expression:
    """Compile an expression for these points of the reference cell. All ranks call it together."""

    def compile_with(options: dict[str, Any]) -> fem.Expression:
        return fem.Expression(expression, points, MPI.COMM_SELF, jit_options=options)

    with collective(comm_of(mesh)):
        signature = ffcx.naming.compute_signature([(expression, points)], "")
        return compile_with(_options_for_entry(signature, compile_with))


def _compile_by_dolfinx(form: ufl.Form, options: dict[str, Any]) -> Any:
    return fem.compile_form(MPI.COMM_SELF, form, {"scalar_type": np.float64}, options)


def _options_for_form(form: ufl.Form) -> dict[str, Any]:
    """Put the compiled form into the cache, and return the options with which DOLFINx finds it."""
    return _options_for_entry(form.signature(), partial(_compile_by_dolfinx, form))


def _options_for_entry(
    signature: str, compile_with: Callable[[dict[str, Any]], object]
) -> dict[str, Any]:
    """Cache what `compile_with(options)` makes. Return the options with which DOLFINx finds it."""

    def options(folder: Path) -> dict[str, Any]:
        return {"cache_dir": folder, "cffi_extra_compile_args": _FLAGS}

    def build(draft: Path) -> None:
        try:
            teach_ffcx()
            compile_with(options(draft))
        except Exception as error:
            toolchain.compiler()  # It raises a better message if there is no compiler at all.
            raise SetupError(
                f"A form could not be compiled: {error}. The compiler needs Python's headers "
                "(Debian, Ubuntu: apt install python3-dev)."
            ) from error

    versions = ffcx.__version__, basix.__version__, sysconfig.get_config_var("SOABI")
    settings = [os.environ.get(name) for name in _ENVIRONMENT], ffcx.get_options(), _FLAGS
    return options(cache.entry(toolchain.key(signature, versions, settings), build))


def _bind(form: ufl.Form, mesh: Mesh, settings: Expr) -> ufl.Form:
    """Replace the form's placeholders, parameters and geometry by terminals of this mesh."""
    nodes = nodes_of(integral.integrand() for integral in form.integrals())
    replacements = {SETTINGS: settings}
    for node in nodes:
        if isinstance(node, Clock):
            replacements[node] = settings[TIME_SETTING]
        elif node is VARIABLES:
            indices = range(FIRST_VARIABLE_SETTING, SCHEME_SETTINGS)
            replacements[node] = ufl.as_vector([settings[k] for k in indices])
        elif isinstance(node, ufl.SpatialCoordinate | ufl.FacetNormal):
            replacements[node] = type(node)(mesh)
    parameters = [node for node in inputs_of(nodes).values() if is_parameter(node)]
    if parameters:
        values = fem.Constant(mesh, np.array([float(node.expression()) for node in parameters]))
        replacements |= {node: values[i] for i, node in enumerate(parameters)}
    return map_integrands(lambda integrand: substitute(integrand, replacements), form)
