"""The cache of compiled code."""

from support import ENVIRONMENT, run_python

SCRIPT = """
import sys, ldg_dolfinx as ldg
a, b, c = map(float, sys.argv[1:4])
model = ldg.models.skt([[a, 1, b], [c, 2, 1]], [[a, b, c], [1, 1, 1]])
problem = ldg.Problem(model, ldg.box(0, b, 2), [a + 1, b])
ldg.solve(problem, ldg.Time(0.01, step=0.01), space=ldg.Space(1), solver=ldg.Solver("mixed"))
"""


def test_cache_survives_new_numbers_and_a_killed_compile(tmp_path):
    def solve(*numbers):
        environment = {**ENVIRONMENT, "XDG_CACHE_HOME": str(tmp_path)}
        run = run_python("-c", SCRIPT, *numbers, env=environment)
        assert run.returncode == 0, run.stderr
        return set(tmp_path.rglob("*.so"))

    compiled = solve(0.1, 2, 0.3)
    min(tmp_path.rglob("*.c.cached")).unlink()
    assert solve(0, 1, 7) == compiled


def test_missing_compiler_gets_a_remedy(tmp_path):
    environment = {**ENVIRONMENT, "XDG_CACHE_HOME": str(tmp_path), "CC": "no-such-cc"}
    assert "apt install gcc" in run_python("-c", SCRIPT, 1, 1, 1, env=environment).stderr
