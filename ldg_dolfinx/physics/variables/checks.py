"""What can be told about a problem's variables from its formulas alone."""

from collections.abc import Iterable

from ...base.errors import InputError
from ...formulas.graphs.graph import Node, On, walk
from ..data.inventory import Inventory
from ..measuring.rules import Rule
from ..problem import Problem


def check_variables(problem: Problem, inventory: Inventory, rule: Rule | None) -> None:
    def named(roots: Iterable[Node]) -> set[int]:
        return {node.detail for node in walk(roots) if node.kind == "variable"}

    measured = [r.formula.expression for r in rule.requests if r.formula] if rule else []
    roots = [root for datum in (inventory.initial, *inventory.lasting) for root in datum.roots]
    used = named([*roots, *(inventory.graphs(e)[0] for e in measured)])
    if max(used, default=-1) >= (count := len(problem.variables)):
        raise InputError(f"A formula names variables[{max(used)}], but the problem has {count}.")
    for k, variable in enumerate(problem.variables):
        if variable.balance is None:
            continue
        if k not in used or On.STATE not in inventory.rates[0].roots[k].depends:
            cause = "holds nothing unknown" if k in used else "and the model never name it"
            raise InputError(
                f"The balance of '{variable.name}' does not determine it: the balance {cause}."
            )
