"""Compiling variational forms with DOLFINx."""

from contextlib import ExitStack

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.map_integrands import map_integrands

from ..errors import SetupError
from ..parallel import collective, comm_of
from . import cache
from .rewriting import find_inputs, substitute


def compile_form(form: ufl.Form, mesh: Mesh) -> fem.Form:
    """Compile `form`, with its parameters as constants."""
    folder = cache.directory() / "forms"
    options = {"cache_dir": folder, "cffi_extra_compile_args": ["-O2", "-g0", "-w"]}
    with ExitStack() as stack:
        with collective(comm_of(mesh)):
            if comm_of(mesh).rank == 0:
                stack.enter_context(cache.lock("forms"))
                # FFCx waits on a source file that has no marker of success, then gives up.
                for source in folder.glob("*.c"):
                    if not source.with_suffix(".c.cached").exists():
                        source.unlink()
        try:
            compiled = fem.form(_bind(form, mesh), jit_options=options, jit_comm=comm_of(mesh))
        except Exception as error:
            cache.compiler()
            raise SetupError(
                f"A form could not be compiled: {error}. The compiler needs Python's headers "
                "(Debian, Ubuntu: apt install python3-dev)."
            ) from error
    vars(compiled)["source"] = form  # whose parameters may own the memory that it reads
    return compiled


def _bind(form: ufl.Form, mesh: Mesh) -> ufl.Form:
    inputs = find_inputs([integral.integrand() for integral in form.integrals()])
    replacements = dict.fromkeys(inputs.coordinates, ufl.SpatialCoordinate(mesh))
    if inputs.parameters:
        values = fem.Constant(mesh, np.array(list(inputs.parameters.values())))
        replacements |= {symbol: values[i] for i, symbol in enumerate(inputs.parameters)}
    return map_integrands(lambda integrand: substitute(integrand, replacements), form)
