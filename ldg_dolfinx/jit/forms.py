"""Compiling variational forms with DOLFINx."""

import os
import sysconfig
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import ffcx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.map_integrands import map_integrands

from ..errors import SetupError
from ..parallel import collective, comm_of
from . import cache, toolchain
from .rewriting import find_inputs, substitute

_FLAGS = ["-O2", "-g0", "-w"]
_ENVIRONMENT = ("CFLAGS", "CPPFLAGS", "LDFLAGS", "LDSHARED")


def compile_form(form: ufl.Form, mesh: Mesh) -> fem.Form:
    """Compile `form`, with its parameters as constants."""
    bound = _bind(form, mesh)

    def options(folder: Path) -> dict[str, Any]:
        return {"cache_dir": folder, "cffi_extra_compile_args": _FLAGS}

    def build(draft: Path) -> None:
        try:
            fem.compile_form(MPI.COMM_SELF, bound, {"scalar_type": np.float64}, options(draft))
        except Exception as error:
            toolchain.compiler()
            raise SetupError(
                f"A form could not be compiled: {error}. The compiler needs Python's headers "
                "(Debian, Ubuntu: apt install python3-dev)."
            ) from error

    with collective(comm_of(mesh)):
        versions = ffcx.__version__, basix.__version__, sysconfig.get_config_var("SOABI")
        settings = [os.environ.get(name) for name in _ENVIRONMENT], ffcx.get_options(), _FLAGS
        folder = cache.entry(toolchain.key(bound.signature(), versions, settings), build)
    compiled = fem.form(bound, jit_options=options(folder), jit_comm=MPI.COMM_SELF)
    vars(compiled)["source"] = form  # whose parameters may own the memory that it reads
    return compiled


def _bind(form: ufl.Form, mesh: Mesh) -> ufl.Form:
    inputs = find_inputs([integral.integrand() for integral in form.integrals()])
    replacements = dict.fromkeys(inputs.coordinates, ufl.SpatialCoordinate(mesh))
    if inputs.parameters:
        values = fem.Constant(mesh, np.array(list(inputs.parameters.values())))
        replacements |= {symbol: values[i] for i, symbol in enumerate(inputs.parameters)}
    return map_integrands(lambda integrand: substitute(integrand, replacements), form)
