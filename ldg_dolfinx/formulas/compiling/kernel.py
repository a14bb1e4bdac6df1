"""UFL expressions, evaluated in C at arbitrary points.

Unlike a `fem.Expression`, a kernel serves every mesh, degree and set of points. The time, the
variables and the problem's numbers are its arguments.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from types import FunctionType
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.algorithms import expand_derivatives
from ufl.classes import Coefficient, FacetNormal, SpatialCoordinate, Zero

from ...base.errors import InputError
from ..instant import ANY_INSTANT, NO_VARIABLES, Instant
from ..places import Places
from ..rewriting import Identity, identity, inputs_of, nodes_of
from ..symbolic import Expr, entries, flattened, is_parameter
from ..symbols import FIRST_VARIABLE_SETTING, SCHEME_SETTINGS, TIME_SETTING, Shape, symbol
from ..tracing import Signature
from . import cache
from .loops import Loop
from .native import Struct
from .steps import KernelStep, steps_of

type Build = Callable[..., Sequence[Expr]]
"""A function that writes a kernel's outputs in UFL, given symbols for its arguments."""

_GEOMETRY = {"x": SpatialCoordinate, "normal": FacetNormal}
"""UFL's geometric terminals, by the attribute of `Places` that has their values."""


@dataclass
class Program:
    """A kernel without its numbers. It is plain data, which the cache keeps.

    It refers to its *inputs*, the parameters, constants and functions, by their places in a list.

    steps: the scalar operations.
    shapes: the value shape of each output.
    uniform: the inputs that it reads which are the same at all points.
    parameters: the number of entries that those have in all.
    functions: the inputs that it reads which are DOLFINx functions.
    geometry: those of "x" and "normal" that it reads.
    vanishing: the entries that are zero for any arguments, counted through all outputs in turn.
    """

    steps: list[KernelStep]
    shapes: list[list[int]]
    uniform: list[int]
    parameters: int
    functions: list[int]
    geometry: list[str]
    vanishing: list[int]

    @cached_property
    def settings(self) -> set[float]:
        """The indices of the settings that it reads."""
        return {details[0] for kind, _, details in self.steps if kind == "setting"}

    @cached_property
    def loop(self) -> Loop:
        return Loop(self.steps, self.parameters)


class Kernel:
    """A program with the parameters and the functions of one problem, which are its `inputs`.

    needs_places: whether it depends on the position.
    reads_constants: whether it reads a user's `fem.Constant`, which a callback may change.
    reads_variables: whether it depends on the variables.
    varies: whether it can change during a run, with the time or with either of those.
    """

    def __init__(self, program: Program, inputs: Sequence[Expr]) -> None:
        self.program = program
        self._uniform = [inputs[k] for k in program.uniform]
        self._functions = [inputs[k] for k in program.functions]
        self.needs_places = bool(program.functions or program.geometry)
        self.reads_constants = not all(map(is_parameter, self._uniform))
        self.reads_variables = any(
            FIRST_VARIABLE_SETTING <= index < SCHEME_SETTINGS for index in program.settings
        )
        reads_time = TIME_SETTING in program.settings
        self.varies = reads_time or self.reads_variables or self.reads_constants
        self._uniform_values = np.array(_values_of(self._uniform) + program.loop.numbers, float)
        self._data = program.loop.data(self._uniform_values)
        self._settings_needed = int(max(program.settings, default=0)) + 1

    def relevant(self, instant: Instant) -> Instant:
        """The instant without what the kernel does not depend on, so that results can be reused."""
        if self.reads_variables:
            return instant
        return Instant(instant.time, NO_VARIABLES) if self.varies else ANY_INSTANT

    def bound(self, places: Places, points: int) -> Struct:
        """The `Kernel` of physics/assembly/packs.h, with which C code evaluates it at these places.

        The places must give their arrays by packs of cells. The kernel is compiled if that pays for
        so many `points`.
        """
        fields = [np.ascontiguousarray(field) for field in self.fields_at(places)]
        entry_counts = np.array([math.prod(field.shape[1:-1]) for field in fields], dtype=np.int64)
        return Struct(
            self.program.loop.library(points).address_of("evaluate"),
            self._data,
            len(fields),
            Struct(*fields),
            entry_counts,
        )

    def reread(self) -> None:
        """Take the present values of the user's constants."""
        self._uniform_values[: self.program.parameters] = _values_of(self._uniform)

    def fields_at(self, places: Places) -> list[np.ndarray]:
        """The arrays that the loop reads after the arguments: functions, and then the geometry."""
        fields = [places.values_of(function) for function in self._functions]
        return fields + [getattr(places, name) for name in self.program.geometry]

    def __call__(
        self, places: Places | None, *arguments: np.ndarray, at: Instant | np.ndarray = ANY_INSTANT
    ) -> list[np.ndarray]:
        """Evaluate each output, `at` an instant or at a scheme's whole settings.

        The arguments and the results are (cell, *value shape, point).
        """
        if self.needs_places:
            if places is None:
                raise InputError("This needs a model that does not depend on the position.")
            arguments = (*arguments, *self.fields_at(places))
        shape = arguments[0].shape if arguments or places is None else places.x.shape
        cells = shape[0]
        points = shape[-1]
        settings = at.settings if isinstance(at, Instant) else at
        if len(settings) < self._settings_needed:
            # A result that depends on a missing setting becomes NaN.
            settings = np.append(settings, np.full(self._settings_needed - len(settings), np.nan))
        results = [np.empty((cells, *value_shape, points)) for value_shape in self.program.shapes]
        inputs = map(np.ascontiguousarray, arguments)
        library = self.program.loop.library(cells * points)
        library.evaluate(cells, points, self._data, settings, *inputs, *results)
        return results

    def at(self, *arguments: ArrayLike) -> list[np.ndarray]:
        """Evaluate each output at t = 0, for a kernel that does not depend on the position.

        The arguments and the results are (sample, *value shape).
        """
        arrays = (np.asarray(argument, float)[..., None] for argument in arguments)
        return [result[..., 0] for result in self(None, *arrays)]


def compile_kernel(build: Build, *shapes: Shape) -> Kernel:
    """Make the kernel of `build(*arguments)`, for arguments of these shapes. It is not cached."""
    program, inputs = _translate(build, shapes, None)
    return Kernel(program, inputs)


_programs: dict[str, Program] = {}
"""The results of `signed_program` in this process, by their keys."""


def signed_program(
    build: Build, subjects: Sequence[Any], shapes: Sequence[Shape]
) -> tuple[Program, list[Expr]]:
    """The program of `build(*subjects, *arguments)` and its inputs, from the cache if possible.

    `build` is called only for a new structure. So each subject must be a plain value or function,
    or have a `signature` that covers all that `build` can see of it.
    """
    signatures = [_signature(subject) for subject in (*subjects, build)]
    inputs = {key: node for signature in signatures for key, node in signature.inputs.items()}
    input_numbers = {key: number for number, key in enumerate(inputs)}
    # A digest numbers only its own inputs, so the key must also say which ones the subjects share.
    sharing = [input_numbers[key] for signature in signatures[1:] for key in signature.inputs]
    cache_key = repr(([signature.digest for signature in signatures], sharing, shapes))

    def translated() -> dict[str, Any]:
        program, _ = _translate(partial(build, *subjects), shapes, input_numbers)
        return vars(program)

    if cache_key not in _programs:
        _programs[cache_key] = Program(**cache.note(cache_key, translated))
    return _programs[cache_key], list(inputs.values())


def _signature(subject: Any) -> Signature:
    """The signature of a function, of a plain value, or of an object that has one of its own."""
    if isinstance(subject, FunctionType):
        assert not subject.__closure__, "what it has captured would be missing from the key"
        code = subject.__code__
        digest = repr((subject.__module__, code.co_firstlineno, code.co_code, code.co_names))
        return Signature(digest, {})
    if isinstance(subject, int | str | list):
        return Signature(repr(subject), {})
    return Signature(type(subject).__name__ + subject.signature.digest, subject.signature.inputs)


def _translate(
    build: Build, shapes: Sequence[Shape], input_numbers: dict[Identity, int] | None
) -> tuple[Program, list[Expr]]:
    """Call `build` with symbols, and return its program and the inputs that this reads.

    The program refers to the inputs by their `input_numbers`, or else by their places in that list.
    """
    arguments = [symbol(shape) for shape in shapes]
    outputs = [ufl.as_ufl(output) for output in build(*arguments)]
    all_outputs = expand_derivatives(flattened(outputs))
    nodes = nodes_of([all_outputs])

    placeholders = [argument.expression() for argument in arguments]
    argument_keys = set(map(identity, placeholders))
    inputs = {key: node for key, node in inputs_of(nodes).items() if key not in argument_keys}
    if input_numbers is None:
        input_numbers = {key: number for number, key in enumerate(inputs)}
    functions = {key: node for key, node in inputs.items() if isinstance(node, Coefficient)}
    uniform = {key: node for key, node in inputs.items() if key not in functions}
    geometry = {
        name: node for name, kind in _GEOMETRY.items() for node in nodes if isinstance(node, kind)
    }

    scalars = entries(all_outputs)
    ends = np.cumsum([0, *(math.prod(output.ufl_shape) for output in outputs)]).tolist()
    steps = steps_of(
        outputs=[ufl.as_vector(scalars[start:end]) for start, end in pairwise(ends)],
        uniform=list(uniform.values()),
        varying=[*placeholders, *functions.values(), *geometry.values()],
    )
    program = Program(
        steps=steps,
        shapes=[list(output.ufl_shape) for output in outputs],
        uniform=[input_numbers[key] for key in uniform],
        parameters=sum(math.prod(node.ufl_shape) for node in uniform.values()),
        functions=[input_numbers[key] for key in functions],
        geometry=list(geometry),
        vanishing=[k for k, scalar in enumerate(scalars) if isinstance(scalar, Zero)],
    )
    return program, list(inputs.values())


def _values_of(uniform: Sequence[Expr]) -> list[float]:
    """The present values of these parameters and constants, in one list."""
    values: list[float] = []
    for node in uniform:
        if is_parameter(node):
            values.append(float(node.ufl_operands[0]))
        else:
            values += node.value.ravel().tolist()
    return values
