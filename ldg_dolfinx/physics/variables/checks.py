"""What can be told about a problem's variables from its formulas alone."""

from ...base.errors import InputError
from ...formulas.graphs.graph import On, walk
from ..data.inventory import Inventory
from ..measuring.rules import Rule
from ..problem import Problem


def check_variables(problem: Problem, inventory: Inventory, rule: Rule | None) -> None:
    """Refuse a formula that names no existing variable, and a balance that cannot determine one.

    `rule` has the variables' rates and balances, if there are any.
    """
    named = _named_variables(inventory, rule)
    count = len(problem.variables)
    if named and max(named) >= count:
        raise InputError(f"A formula names variables[{max(named)}], but the problem has {count}.")
    for k, variable in enumerate(problem.variables):
        if variable.balance is None:
            continue
        if k not in named:
            cause = "and the model never name it"
        elif On.STATE not in inventory.rates[0].roots[k].depends:
            cause = "holds nothing unknown"
        else:
            continue
        raise InputError(
            f"The balance of '{variable.name}' does not determine it: the balance {cause}."
        )


def _named_variables(inventory: Inventory, rule: Rule | None) -> set[int]:
    """Return the indices of the variables that any formula holds, measured ones included."""
    roots = [root for datum in (inventory.initial, *inventory.lasting) for root in datum.roots]
    if rule:
        measured = [request.formula.expression for request in rule.requests if request.formula]
        roots += [inventory.graphs(expression)[0] for expression in measured]
    return {node.detail for node in walk(roots) if node.kind == "variable"}
