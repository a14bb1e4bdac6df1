"""A quick part of benchmarks/sweep.py: ordinary problems against finite volumes."""

import energies.families
import energy_sweep
import pytest
from ordinary.carried import CARRIED
from ordinary.coupled import COUPLED
from ordinary.drawing import FIRST_CARRIED, FIRST_COMPOSED, FIRST_COUPLED
from ordinary.families import FAMILIES
from ordinary.grammar import LEADS
from sweep import compare

ONE_SEED_PER_FAMILY = [
    *range(len(FAMILIES)),
    *range(FIRST_CARRIED, FIRST_CARRIED + len(CARRIED)),
    *range(FIRST_COMPOSED, FIRST_COMPOSED + len(LEADS)),
    *range(FIRST_COUPLED, FIRST_COUPLED + len(COUPLED)),
]


@pytest.mark.parametrize("seed", ONE_SEED_PER_FAMILY)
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


@pytest.mark.parametrize("seed", range(len(energies.families.FAMILIES)))
@pytest.mark.long
def test_one_gradient_flow_or_nonlocal_problem_of_each_family(seed):
    comparison = energy_sweep.compare(seed)
    assert comparison.ok, comparison
