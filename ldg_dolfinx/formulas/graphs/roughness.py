"""Which parts of a formula are functions of one density that no quadrature follows."""

import numpy as np

from .evaluator import GraphEvaluator
from .graph import Node, On, walk
from .operations import Interval

_SAMPLES_PER_DECADE = 200
_SAMPLES = np.logspace(-30, 30, 60 * _SAMPLES_PER_DECADE, endpoint=False)
"""The densities at which steepness is tested. They cover any usual units, and lie 1.2 % apart."""
_LARGEST_SMOOTH_CHANGE = 0.1
"""A function is steep if it changes between two samples by more than this share of its largest
value in their decade. That is steeper than the ninth power."""
_ALWAYS_ROUGH = ("table", "tan", "asin", "acos")
_EXPONENTS = {"sqrt": 0.5, "ln": -0.5, "division": -1}
"""The powers that have a pole or an end at 0 where these operations have one."""


def rough_nodes(roots: list[Node], box: dict) -> dict[Node, int]:
    """Find the tests, tables, poles and steep functions that depend on one density alone.

    Each comes with that density's index. For a quotient that has a pole, the denominator is among
    them. `box` has the range of each density, by its index.
    """
    nodes = walk(roots)
    densities = _sole_densities(nodes)
    candidates = [node for node in densities if not node.is_polynomial]
    quotients = [n for n in nodes if n.kind == "division" and n.operands[1] in densities]
    denominators = [quotient.operands[1] for quotient in quotients]
    bounds = GraphEvaluator([*candidates, *denominators]).bounds(box)

    vanishing = {quotient.operands[1] for quotient in quotients if has_pole(quotient, bounds)}
    rough = {node: density for node, density in densities.items() if node in vanishing}
    for node in candidates:
        density = densities[node]
        if (
            node.is_test
            or node.kind in _ALWAYS_ROUGH
            or has_pole(node, bounds)
            or _is_steep(node, density, box.get(density, (-np.inf, np.inf)))
        ):
            rough[node] = density
    return rough


def _sole_densities(nodes: list[Node]) -> dict[Node, int]:
    """The nodes that depend on one density and on nothing else, each with that density's index.

    Each of the `nodes` must come after its operands.
    """
    densities: dict[Node, int] = {}
    for node in nodes:
        if node.depends != On.STATE:
            continue
        if node.kind == "input":
            densities[node] = node.detail
            continue
        of_operands = {densities.get(operand) for operand in node.operands if operand.depends}
        density = of_operands.pop() if len(of_operands) == 1 else None
        if density is not None:
            densities[node] = density
    return densities


def has_pole(node: Node, bounds: dict[Node, Interval], *, within: bool = False) -> bool:
    """Whether a node has a pole in the range of its argument, or ends there as a root does.

    With `within`, a pole at an end of that range does not count.
    """
    exponent = _EXPONENTS.get(node.kind)
    if node.kind == "power" and node.operands[1].kind == "number":
        exponent = node.operands[1].detail
    if exponent is None:
        return False
    argument = node.operands[1] if node.kind == "division" else node.operands[0]
    low, high = bounds[argument]
    meets_zero = low < 0 < high if within else low <= 0 <= high
    is_unbounded = exponent < 0 and meets_zero
    is_undefined = exponent % 1 and low < 0
    return bool(is_unbounded or is_undefined)


def densities_of(node: Node) -> set[int]:
    """The indices of the densities that a node depends on."""
    return {n.detail for n in walk([node]) if n.kind == "input" and n.depends == On.STATE}


def _is_steep(node: Node, density: int, ends: Interval) -> bool:
    """Whether a function of this density is steep anywhere between the `ends`."""
    # A root is steep too, but only where it vanishes. So powers are judged by their exponents.
    if node.kind == "sqrt":
        return False
    if node.kind == "power":
        exponent = node.operands[1]
        return exponent.kind == "number" and abs(exponent.detail) * _LARGEST_SMOOTH_CHANGE > 1
    samples = np.clip([_SAMPLES, -_SAMPLES], *ends)
    values = GraphEvaluator([node]).values({density: samples})[node]
    with np.errstate(invalid="ignore"):
        changes = _largest_by_decade(np.diff(values, append=values[:, -1:]))
        return bool((changes > _LARGEST_SMOOTH_CHANGE * _largest_by_decade(values)).any())


def _largest_by_decade(values: np.ndarray) -> np.ndarray:
    """The largest magnitude in each decade, of values at the positive and the negative samples."""
    return np.abs(values).reshape(-1, _SAMPLES_PER_DECADE).max(axis=1)
