"""The variables' rows and columns in the steady equations' Jacobian, by central differences.

A cell's share in a measured value depends on a few cells only. So all cells of one colour, of which
no share sees two, are changed at once.

A time step has such rows and columns too, in physics/variables/. The two share the evaluation of
the variables' formulas (`RuleEvaluator`), and must differ in the rest:

- `BorderedJacobian` eliminates the variables by solves with the cells' Jacobian, and never forms
  the rows. That Jacobian may be singular in a steady state, as it is if a mass is conserved. And
  the modes need the whole matrix, with the derivative of the moments beside it. So here the rows
  and columns are formed, and are factorised with the cells'.
- `VariableEquations` gives y − history − τ·rate, and the defects of the masses, in a stage. A
  steady state has no history, and its τ is infinite. Its equation is rate = 0, and the colouring
  needs the measured values by cell. So `Member` evaluates the formulas itself.
"""

from itertools import count, product
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...physics.interfaces.term import Evaluation
from .member import Member, Unknowns

_STEP = 1e-6
"""The step of a difference, in the units. The error is then that of round-off, about 1e-10."""


class VariableColumns(NamedTuple):
    """Derivatives in the variables, each with the variable as its last axis.

    loss, U: as (owned cell, species, basis function, variable).
    formulas: as (variable, variable).
    """

    loss: np.ndarray
    U: np.ndarray
    formulas: np.ndarray


class VariableDifferences:
    """Finds the rows and columns for any member of a family. All ranks must use it together.

    Derivatives are per unit. `units` are those of the coordinates by species, and `variable_units`
    those of the variables.
    """

    def __init__(self, first: Member, units: np.ndarray, variable_units: np.ndarray) -> None:
        self._basis = first.operator.basis
        self._units = units
        self._variable_units = variable_units
        self._dependence = _dependence_of_shares(first)
        self._colours = _colours(self._dependence)

    def columns(self, member: Member, unknowns: Unknowns) -> VariableColumns:
        """The derivatives of the loss, the moments and the formulas in the variables."""
        X, y = unknowns

        def terms_at(y: np.ndarray) -> list[np.ndarray]:
            evaluation = member.evaluate(Unknowns(X, y))
            return [evaluation.loss, evaluation.U, member.formulas(evaluation)]

        by_variable = []
        for k, unit in enumerate(self._variable_units):
            step = _STEP * max(1, abs(y[k]) / unit)
            change = step * unit * np.eye(len(y))[k]
            ahead, behind = terms_at(y + change), terms_at(y - change)
            by_variable.append([(a - b) / (2 * step) for a, b in zip(ahead, behind, strict=True)])
        loss, U, formulas = (np.stack(term, axis=-1) for term in zip(*by_variable, strict=True))
        return VariableColumns(loss, U, formulas)

    def rows(self, member: Member, unknowns: Unknowns) -> np.ndarray:
        """The derivatives of the formulas in X, as (variable, coordinate on any rank)."""
        X, y = unknowns
        comm, colours = self._basis.comm, self._colours
        owned_colours = colours[slice(*self._basis.cell_map.local_range)]
        slopes = self._slopes_in_measured(member, member.evaluate(unknowns))
        rows = np.zeros((len(colours), *X.shape[1:], len(y)))
        for colour in range(colours.max() + 1):
            has_colour = colours == colour
            for species, mode in np.ndindex(X.shape[1:]):
                change = np.zeros(X.shape)
                change[owned_colours == colour, species, mode] = _STEP * self._units[species]
                ahead = member.measured_by_cell(member.evaluate(Unknowns(X + change, y)))
                behind = member.measured_by_cell(member.evaluate(Unknowns(X - change, y)))
                effects = np.concatenate(comm.allgather((ahead - behind) @ slopes.T / (2 * _STEP)))
                # The effect in each cell is due to the one changed cell that its shares see.
                rows[has_colour, species, mode] = (self._dependence.T @ effects)[has_colour]
        return rows.reshape(-1, len(y)).T

    def _slopes_in_measured(self, member: Member, evaluation: Evaluation) -> np.ndarray:
        """The derivatives of the formulas in what they measure, as (variable, measured value)."""
        rule, instant = member.rule, evaluation.iterate.context.instant
        assert rule
        values = member.measured(evaluation)
        sizes = np.maximum(rule.sizes(member.context.scales, 0.0), np.abs(values))
        steps = _STEP * np.where(sizes > 0, sizes, 1)
        ahead = rule.formula(instant, values[:, None] + np.diag(steps))
        behind = rule.formula(instant, values[:, None] - np.diag(steps))
        return (ahead - behind) / (2 * steps)


def _dependence_of_shares(member: Member) -> csr_array:
    """A matrix by global numbers, with 1 where the shares of the row's cell see the column's."""
    discretization, rule = member.discretization, member.rule
    assert rule
    basis = discretization.basis
    cells = np.arange(basis.cell_map.size_global)

    def of_all_ranks(local_cells: np.ndarray) -> np.ndarray:
        numbers = basis.cell_map.local_to_global(local_cells.ravel().astype(np.int32))
        return np.concatenate(basis.comm.allgather(numbers.reshape(local_cells.shape)))

    pairs = [np.c_[cells, cells]]
    for cells_at_point in rule.sharing:  # The cells that hold one point see each other.
        pairs.append(np.array(list(product(of_all_ranks(cells_at_point), repeat=2))))
    if rule.needs_inflows:  # A cell at a wall sees its neighbours.
        faces = of_all_ranks(discretization.faces.cells)
        faces = np.concatenate([faces, faces[:, ::-1]])
        at_walls = of_all_ranks(member.operator.diffusion.walls.cells)
        pairs.append(faces[np.isin(faces[:, 0], at_walls)])
    rows, columns = np.unique(np.concatenate(pairs), axis=0).T
    return csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(cells), len(cells)))


def _colours(dependence: csr_array) -> np.ndarray:
    """Colour the cells greedily, so that no cell's shares see two of one colour."""
    conflicts = csr_array(dependence.T @ dependence)
    colours = np.full(dependence.shape[0], -1)
    for cell, rivals in enumerate(np.split(conflicts.indices, conflicts.indptr[1:-1])):
        colours[cell] = next(colour for colour in count() if colour not in colours[rivals])
    return colours
