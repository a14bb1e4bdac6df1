"""Compiled code, and its cache."""

import operator
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import ufl
from support import ENVIRONMENT, run_python

from ldg_dolfinx.formulas.compiling.kernel import compile_kernel
from ldg_dolfinx.mesh.spaces.reductions import combine, extremes, peaks, squares

SCRIPT = """
import sys, ldg_dolfinx as ldg
a, b, c = map(float, sys.argv[1:4])
model = ldg.models.skt([[a, 1, b], [c, 2, 1]], [[a, b, c], [1, 1, 1]])
problem = ldg.Problem(model, ldg.box(0, b, 2), [a + 1, b])
ldg.solve(problem, ldg.Time(0.01, step=0.01), space=ldg.Space(1), solver=ldg.Solver("mixed"))
"""
KERNEL_AND_FORM = """
import ldg_dolfinx as ldg, ufl
from ldg_dolfinx.formulas.compiling.forms import compile_form
from ldg_dolfinx.formulas.compiling.kernel import compile_kernel
kernel = compile_kernel(lambda a: [ufl.conditional(a > 0, a * ufl.ln(a), ufl.exp(a))], ())
assert kernel.at([0, 1])[0].tolist() == [1, 0]
mesh = ldg.box(0, 1, 2).mesh
compile_form(ufl.SpatialCoordinate(mesh)[0] * ufl.dx, mesh)
"""


def test_cache_survives_new_numbers_and_damage(tmp_path):
    def solve(*numbers):
        environment = {**ENVIRONMENT, "XDG_CACHE_HOME": str(tmp_path)}
        run = run_python("-c", SCRIPT, *numbers, env=environment)
        assert run.returncode == 0, run.stderr
        return set(tmp_path.rglob("*.so"))

    compiled = solve(0.1, 2, 0.3)
    min(tmp_path.rglob("*.c.cached")).unlink()
    form, kernel = (max(tmp_path.rglob(name)) for name in ("libffcx*.so", "code.so"))
    form.write_bytes(b"")
    kernel.write_bytes(kernel.read_bytes()[:5000])
    assert solve(0, 1, 7) == compiled


@pytest.mark.mpirun
def test_runs_share_an_empty_cache(tmp_path):
    options = {"env": {**ENVIRONMENT, "XDG_CACHE_HOME": str(tmp_path)}, "stderr": subprocess.PIPE}
    runs = [subprocess.Popen([sys.executable, "-c", KERNEL_AND_FORM], **options) for _ in range(4)]
    assert [(run.communicate(timeout=200)[1], run.returncode) for run in runs] == [(b"", 0)] * 4
    assert not list(tmp_path.rglob("draft-*"))


@pytest.mark.long
def test_cache_tells_compilers_and_flags_apart(tmp_path):
    def compiled(version, **variables):
        compiler.write_text(f'#!/bin/sh\n[ "$1" = --version ] && echo {version} || exec cc "$@"\n')
        compiler.chmod(0o755 if version else 0o644)
        changes = {"XDG_CACHE_HOME": str(tmp_path), "CC": str(compiler), **variables}
        run = run_python("-c", KERNEL_AND_FORM, env=ENVIRONMENT | changes)
        assert run.returncode == 0, run.stderr
        return [len(list(tmp_path.rglob(name))) for name in ("code.so", "libffcx*.so")]

    compiler = tmp_path / "compiler"
    counts = [compiled(1), compiled(1, CFLAGS="-O1"), compiled(2), compiled("")]
    # CFLAGS concern only forms, and a version both kinds. The last run needs no compiler.
    assert counts == [[1, 1], [1, 2], [2, 3], [2, 3]]


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the vector functions are for x86")
@pytest.mark.parametrize("compiler", ["cc", "gcc-11", "clang"])
def test_compilers_vectorise_the_kernels(tmp_path, compiler):
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    environment = {**ENVIRONMENT, "XDG_CACHE_HOME": str(tmp_path), "CC": compiler}
    assert (
        run_python("-c", KERNEL_AND_FORM + "kernel.at([1] * 5000)", env=environment).returncode == 0
    )
    # That is how the vector forms of exp and log are named, in the interpreter and in the kernel.
    assert [b"_ZGV" in path.read_bytes() for path in tmp_path.rglob("code.so")] == [True] * 2


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the vector functions are for x86")
def test_kernel_that_tests_one_condition_twice_is_vectorised():
    def build(w):
        shift = ufl.conditional(w > 0, w, 0)
        u = ufl.exp(w - shift) / (ufl.exp(w - shift) + ufl.exp(-shift))
        return [u, ufl.diff(u, w)]

    library = compile_kernel(build, ()).program.loop.library(10**6)
    assert b"_ZGV" in Path(library._compiled.result()._name).read_bytes()


def test_missing_compiler_gets_a_remedy(tmp_path):
    environment = {**ENVIRONMENT, "XDG_CACHE_HOME": str(tmp_path), "CC": "no-such-cc"}
    assert "apt install gcc" in run_python("-c", SCRIPT, 1, 1, 1, env=environment).stderr


@pytest.mark.parametrize("points", [1, 7, 8, 29])
@pytest.mark.parametrize("cells", [100, 5000], ids=["interpreted", "compiled"])
def test_vectorised_functions_agree_with_numpy(cells, points):
    rng = np.random.default_rng(points)
    edges = [0, -1, 1, 1e-310, 709.9, -745, -800, np.inf, -np.inf, np.nan]
    a, b = rng.choice([*rng.normal(size=30) * 20, *edges], (2, cells, points))

    def build(a, b):
        functions = [ufl.exp(a), ufl.ln(a), ufl.sin(a), ufl.cos(a), a**b, a**2, a**3]
        guarded = ufl.conditional(a > 0, a * ufl.ln(a), 0)
        return [*functions, guarded, ufl.max_value(a, b), ufl.min_value(a, b)]

    with np.errstate(all="ignore"):
        functions = [np.exp(a), np.log(a), np.sin(a), np.cos(a), a**b, a**2, a**3]
        expected = [*functions, np.where(a > 0, a * np.log(a), 0), np.fmax(a, b), np.fmin(a, b)]
    np.testing.assert_allclose(compile_kernel(build, (), ())(None, a, b), expected, 1e-15, 1e-320)


@pytest.mark.parametrize("seed", range(4))
def test_random_expressions_are_interpreted_as_they_are_compiled(seed):
    """They agree to the last bit, without library functions, whose vector forms round otherwise."""
    rng = np.random.default_rng(seed)
    operations = [
        *(operator.add, operator.sub, operator.mul, ufl.max_value, ufl.min_value),
        lambda a, b: a / (1 + b**2),
        lambda a, b: ufl.sqrt(abs(a)) + ufl.variable(rng.normal()),
        lambda a, b: ufl.conditional(ufl.Or(a < b, ufl.Not(ufl.And(a > 0, b >= 1))), a, 0.3),
    ]

    def build(argument):
        pool = list(argument)
        for _ in range(40):
            pool.append(rng.choice(operations)(*(pool[k] for k in rng.integers(len(pool), size=2))))
        return [ufl.as_vector(pool[::3]), pool[-1]]

    kernel = compile_kernel(build, (3,))
    values = rng.normal(size=(300, 3, rng.choice([16, 67])))
    for few, many in zip(kernel(None, values[:5]), kernel(None, values), strict=True):
        np.testing.assert_array_equal(few, many[:5])


@pytest.mark.parametrize("length", [1, 7, 8, 21])
def test_extremes(length):
    rng = np.random.default_rng(length)
    values, weights = rng.normal(size=(5, 3, length)), rng.random((5, 3))
    np.testing.assert_array_equal(peaks(values), np.abs(values).max(axis=(0, 2)))
    np.testing.assert_allclose(squares(values, weights), np.einsum("cia,ci->i", values**2, weights))
    np.testing.assert_allclose(
        combine(weights.T.copy(), values), np.tensordot(weights.T, values, 1)
    )
    expected = np.array([(-values).max(axis=(0, 2)), values.max(axis=(0, 2))])
    values[2, 1, -1] = np.nan
    expected[:, 1] = np.inf
    np.testing.assert_array_equal(extremes(values), expected)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the flags are for x86")
@pytest.mark.long
def test_code_for_narrow_vectors_gives_the_same(tmp_path):
    compiler = tmp_path / "cc"
    compiler.write_text('#!/bin/sh\nexec cc "$@" -march=x86-64\n')
    compiler.chmod(0o755)
    script = (
        "import ldg_dolfinx as ldg\n"
        "model = ldg.models.skt([[0.1, 1, 0.5], [0.2, 2, 1]])\n"
        "problem = ldg.Problem(model, ldg.box([0, 0], [1, 1], [3, 3]), lambda x: [1 + x[0], 1])\n"
        "result = ldg.solve(problem, ldg.Time(0.02, step=0.01), space=ldg.Space(3))\n"
        "print(result.history['entropy'][-1], result.statistics['newton_iterations'])"
    )
    narrow = {**ENVIRONMENT, "XDG_CACHE_HOME": str(tmp_path), "CC": str(compiler)}
    entropy, iterations = run_python("-c", script, env=narrow).stdout.split()
    usual_entropy, usual_iterations = run_python("-c", script, env=ENVIRONMENT).stdout.split()
    assert float(entropy) == pytest.approx(float(usual_entropy), rel=1e-10)
    assert abs(int(iterations) - int(usual_iterations)) <= 1
