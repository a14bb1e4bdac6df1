"""The C source of a kernel: FFCx's code for one point, in a loop that can be vectorised."""

import ctypes
import math
import re

import ffcx
import numpy as np

from ..symbolic import Expr
from . import cache, native

type Shape = tuple[int, ...]

_MOST_VECTORISED = 100
"""Outputs. With more, vectorising takes many seconds, and the cell algebra dominates anyway."""

_LOOP = """
void evaluate(long cells, long points, const double* uniform, double** arrays) {{
  double c[{input_size}];
  {constants}
  for (long cell = 0; cell < cells; ++cell) {{
    {pointers}
#ifdef __clang__
#pragma clang loop vectorize(assume_safety)
#else
#pragma GCC ivdep
#endif
    for (long point = 0; point < points; ++point) {{
      double A[{size}];
      {gather}
      POINT(A, 0, c, 0, 0, 0, 0);
      {scatter}
    }}
  }}
}}
"""


def compile_loop(
    expression: Expr, signature: str, inputs: list[Shape], outputs: list[Shape], size: int
) -> ctypes.CDLL:
    """`expression` reads one vector of this size: the uniform numbers, then the `inputs`."""
    header, loop = native.read(__file__, "vector_math.h"), _loop(inputs, outputs, size)
    return cache.library(
        signature + header + loop + ffcx.__version__,
        lambda: header + _point_function(expression) + loop,
        "-ffp-contract=off",  # so that terms which cancel in the UFL cancel exactly
        *["-fno-tree-vectorize"] * (sum(map(math.prod, outputs)) > _MOST_VECTORISED),
    )


def _loop(inputs: list[Shape], outputs: list[Shape], input_size: int) -> str:
    """All indices into c and A are written out, which lets the compiler keep them in registers.

    For so many outputs that they are not vectorised, loops compile several times faster.
    """
    sizes = [math.prod(shape) for shape in inputs + outputs]
    entries = [f"a{k}[{i} * points + point]" for k, size in enumerate(sizes) for i in range(size)]
    count = sum(sizes[: len(inputs)])
    uniform, results = input_size - count, entries[count:]
    gather = [f"c[{i}] = {entry};" for i, entry in enumerate(entries[:count], uniform)]
    clear = "".join(f"A[{i}] = 0;" for i in range(len(results)))
    scatter = "".join(f"{entry} = A[{i}];" for i, entry in enumerate(results))
    if len(results) > _MOST_VECTORISED:
        clear = f"for (long i = 0; i < {len(results)}; ++i) A[i] = 0;"
        scatter = "const double* next = A;" + "".join(
            f"for (long i = 0; i < {sizes[k]}; ++i) a{k}[i * points + point] = *next++;"
            for k in range(len(inputs), len(sizes))
        )
    return _LOOP.format(
        input_size=input_size,
        size=len(results),
        constants="".join(f"c[{i}] = uniform[{i}];" for i in range(uniform)),
        pointers="".join(
            f"double* a{k} = arrays[{k}] + cell * {size} * points;" for k, size in enumerate(sizes)
        ),
        gather="".join(gather) + clear,
        scatter=scatter,
    )


def _point_function(expression: Expr) -> str:
    from ffcx.compiler import compile_ufl_objects  # slow to import, and a warm start needs none

    options = ffcx.get_options({"scalar_type": np.float64})
    (_, code), _ = compile_ufl_objects([(expression, np.zeros((1, 1)))], options=options)
    function = re.findall(r"void (tabulate_tensor_\w+)", code)[0]
    inlined = f"static inline __attribute__((always_inline)) void {function}"
    code = code.replace(f"void {function}", inlined).replace(f"= {function},", "= NULL,")
    return f"{code}\n#define POINT {function}\n"
