"""A quick part of benchmarks/sweep.py: ordinary problems against finite volumes."""

import pytest
from ordinary.carried import CARRIED
from ordinary.coupled import COUPLED
from ordinary.drawing import FIRST_CARRIED, FIRST_COMPOSED, FIRST_COUPLED
from ordinary.families import FAMILIES
from ordinary.grammar import LEADS
from sweep import compare


@pytest.mark.parametrize(
    "seed",
    [
        first + k
        for first, kinds in (
            (0, FAMILIES),
            (FIRST_CARRIED, CARRIED),
            (FIRST_COMPOSED, LEADS),
            (FIRST_COUPLED, COUPLED),
        )
        for k in range(len(kinds))
    ],
)
@pytest.mark.long
def test_one_problem_of_each_family(seed):
    comparison = compare(seed, cache=None)
    assert comparison.ok, comparison


@pytest.mark.parallel
@pytest.mark.parametrize("seed", [31, 41, 191])
@pytest.mark.long
def test_oblique_strips(seed):
    comparison = compare(seed, cache=None)
    assert comparison.dimension > 1
    assert comparison.ok, comparison


@pytest.mark.parametrize("seed", [31056, 31254, 31290])
@pytest.mark.long
def test_baths_that_start_empty(seed):
    """One that is tiny, one behind an empty domain, and one beside a fast reaction."""
    comparison = compare(seed, cache=None)
    assert comparison.ok, comparison
