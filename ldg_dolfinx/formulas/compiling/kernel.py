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
from typing import Any, Protocol

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.algorithms import expand_derivatives
from ufl.classes import Coefficient, FacetNormal, SpatialCoordinate, Zero

from ...base.errors import InputError
from ..instant import ANY_INSTANT, NO_VARIABLES, Instant
from ..rewriting import identity, inputs_of, nodes_of
from ..symbolic import Expr, flattened, is_parameter
from ..symbols import SCHEME_SETTINGS, Shape, symbol
from ..tracing import Signature
from . import cache as store
from .loops import Loop
from .native import Struct
from .steps import Step, steps_of

type Build = Callable[..., Sequence[Expr]]


class Places(Protocol):
    """Where a kernel is evaluated. Arrays have the shape (cells, *value shape, points)."""

    @property
    def x(self) -> np.ndarray: ...

    @property
    def normal(self) -> np.ndarray: ...

    def values_of(self, function: Any) -> np.ndarray: ...


@dataclass
class Program:
    """A kernel without its numbers. It is plain data, which the cache keeps.

    uniform, functions: which of a list of inputs it reads. The former have so many `parameters`.
    geometry: those of "x" and "normal" that it reads.
    vanishing: the entries of all outputs in turn that are zero for any arguments.
    """

    steps: list[Step]
    shapes: list[list[int]]
    uniform: list[int]
    parameters: int
    functions: list[int]
    geometry: list[str]
    vanishing: list[int]

    @cached_property
    def settings(self) -> set[float]:
        """The indices of those that it reads."""
        return {details[0] for kind, _, details in self.steps if kind == "setting"}

    @cached_property
    def loop(self) -> Loop:
        return Loop(self.steps, self.parameters)


class Kernel:
    """A program with the parameters and the functions of one problem.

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
        self.reads_variables = any(0 < index < SCHEME_SETTINGS for index in program.settings)
        self.varies = 0 in program.settings or self.reads_variables or self.reads_constants
        self._values = np.array(_values(self._uniform) + program.loop.numbers, float)
        self.given = program.loop.given(self._values)
        self._settings_read = int(max(program.settings, default=0)) + 1

    def relevant(self, instant: Instant) -> Instant:
        """The instant without what the kernel does not depend on, so that results can be reused."""
        if self.reads_variables:
            return instant
        return Instant(instant.time, NO_VARIABLES) if self.varies else ANY_INSTANT

    def bound(self, places: Places, points: int) -> Struct:
        """For C code, as terms/packs.h has it, with its inputs at these places in packs.

        It is compiled if that pays for so many `points`.
        """
        fields = [np.ascontiguousarray(field) for field in self.fields_at(places)]
        sizes = np.array([math.prod(field.shape[1:-1]) for field in fields], dtype=np.int64)
        loop = self.program.loop.library(points).address_of("evaluate")
        return Struct(loop, self.given, len(fields), Struct(*fields), sizes)

    def reread(self) -> None:
        """Take the present values of the user's constants."""
        self._values[: self.program.parameters] = _values(self._uniform)

    def fields_at(self, places: Places) -> list[np.ndarray]:
        """The inputs that follow the arguments."""
        fields = [places.values_of(function) for function in self._functions]
        return fields + [getattr(places, name) for name in self.program.geometry]

    def __call__(
        self, places: Places | None, *arguments: np.ndarray, at: Instant | np.ndarray = ANY_INSTANT
    ) -> list[np.ndarray]:
        """The values of each expression, `at` an instant or at a scheme's whole settings.

        Arrays have the shape (cells, *value shape, points).
        """
        if self.needs_places:
            if places is None:
                raise InputError("This needs a model that does not depend on the position.")
            arguments = (*arguments, *self.fields_at(places))
        shape = (arguments[0] if arguments or places is None else places.x).shape
        settings = at.settings if isinstance(at, Instant) else at
        if len(settings) < self._settings_read:  # a result that depends on a missing one is NaN
            settings = np.append(settings, np.full(self._settings_read - len(settings), np.nan))
        results = [np.empty((shape[0], *own, shape[-1])) for own in self.program.shapes]
        inputs = map(np.ascontiguousarray, arguments)
        library = self.program.loop.library(shape[0] * shape[-1])
        library.evaluate(shape[0], shape[-1], self.given, settings, *inputs, *results)
        return results

    def at(self, *arguments: ArrayLike) -> list[np.ndarray]:
        """The values at t = 0 for lists of arguments, where nothing depends on the position."""
        arrays = (np.asarray(argument, float)[..., None] for argument in arguments)
        return [result[..., 0] for result in self(None, *arrays)]


def compile_kernel(build: Build, *shapes: Shape) -> Kernel:
    """The expressions `build(*arguments)`, for arguments of the given shapes."""
    program, inputs = _translate(build, shapes, None)
    return Kernel(program, inputs)


_programs: dict[str, Program] = {}


def signed_program(
    build: Build, subjects: Sequence[Any], shapes: Sequence[Shape]
) -> tuple[Program, list[Expr]]:
    """For `build(*subjects, *arguments)`, which is called only for a new structure.

    Each subject is a plain value or function, or has a `signature` that covers all that `build`
    can see of it. The program's inputs come with it.
    """
    signatures = [_signature(subject) for subject in (*subjects, build)]
    inputs = {key: node for own in signatures for key, node in own.inputs.items()}
    numbers = {key: number for number, key in enumerate(inputs)}
    shared = [numbers[key] for own in signatures[1:] for key in own.inputs]
    key = repr(([own.digest for own in signatures], shared, shapes))
    if key not in _programs:
        own = partial(build, *subjects)
        made = store.note(key, lambda: vars(_translate(own, shapes, numbers)[0]))
        _programs[key] = Program(**made)
    return _programs[key], list(inputs.values())


def _signature(subject: Any) -> Signature:
    if isinstance(subject, FunctionType):
        assert not subject.__closure__, "what it has captured would be missing from the key"
        code = subject.__code__
        return Signature(
            repr((subject.__module__, code.co_firstlineno, code.co_code, code.co_names)), {}
        )
    if isinstance(subject, int | str | list):
        return Signature(repr(subject), {})
    return Signature(type(subject).__name__ + subject.signature.digest, subject.signature.inputs)


def _translate(
    build: Build, shapes: Sequence[Shape], numbers: dict[tuple[int, int], int] | None
) -> tuple[Program, list[Expr]]:
    """`numbers` has the place of each input. Without it, they are listed as they are found."""
    arguments = [symbol(shape) for shape in shapes]
    outputs = [ufl.as_ufl(output) for output in build(*arguments)]
    whole = expand_derivatives(flattened(outputs))
    nodes, placeholders = nodes_of([whole]), [argument.expression() for argument in arguments]
    given = set(map(identity, placeholders))
    inputs = {key: node for key, node in inputs_of(nodes).items() if key not in given}
    numbers = {key: number for number, key in enumerate(inputs)} if numbers is None else numbers
    functions = {key: node for key, node in inputs.items() if isinstance(node, Coefficient)}
    uniform = {key: node for key, node in inputs.items() if key not in functions}
    kinds = {"x": SpatialCoordinate, "normal": FacetNormal}
    geometry = {name: n for name, kind in kinds.items() for n in nodes if isinstance(n, kind)}

    entries = [whole[k] for k in range(len(whole))]
    ends = np.cumsum([0, *(math.prod(output.ufl_shape) for output in outputs)]).tolist()
    steps = steps_of(
        [ufl.as_vector(entries[a:b]) for a, b in pairwise(ends)],
        list(uniform.values()),
        [*placeholders, *functions.values(), *geometry.values()],
    )
    program = Program(
        steps=steps,
        shapes=[list(output.ufl_shape) for output in outputs],
        uniform=[numbers[key] for key in uniform],
        functions=[numbers[key] for key in functions],
        geometry=list(geometry),
        parameters=sum(math.prod(node.ufl_shape) for node in uniform.values()),
        vanishing=[k for k, entry in enumerate(entries) if isinstance(entry, Zero)],
    )
    return program, list(inputs.values())


def _values(uniform: Sequence[Expr]) -> list[float]:
    values: list[float] = []
    for node in uniform:
        if is_parameter(node):
            values.append(float(node.ufl_operands[0]))
        else:
            values += node.value.ravel().tolist()
    return values
