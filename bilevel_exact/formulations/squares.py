"""A sum of squares for a linear solver: one variable for each square, held up by tangents."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from bilevel_exact.arrays import Floats
from bilevel_exact.formulations.solver import linear

# For sums scaled to about 1, whose terms are mostly small.
_TANGENTS = (0.08, 0.18, 0.3, 0.47, 0.72)
_NEGLIGIBLE = 1e-3


def add_squares(
    model: pyo.ConcreteModel, name: str, rows: Floats, variables: Any, quadratic: bool = False
) -> pyo.Block:
    """A block in which y = rows @ (variables, 1), and `total` can be |y|² but not much less.

    With `quadratic`, for a solver that takes such constraints, it cannot be less at all.
    """
    block = pyo.Block(concrete=True)
    model.add_component(name, block)
    block.y = pyo.Var(range(len(rows)))
    block.square = pyo.Var(range(len(rows)), bounds=(0, None))
    block.total = pyo.Var(bounds=(0, None))
    members = list(variables.values())
    with PauseGC():  # collecting would take longer than making a million terms does
        block.define = pyo.Constraint(
            range(len(rows)), rule=lambda b, j: b.y[j] == linear(rows[j, :-1], members, rows[j, -1])
        )
    block.sum = pyo.Constraint(expr=pyo.quicksum(block.square.values()) == block.total)
    block.tangents = pyo.ConstraintList()
    if quadratic:
        block.exact = pyo.Constraint(range(len(rows)), rule=lambda b, j: b.y[j] ** 2 <= b.square[j])
    for point in _TANGENTS:
        for sign in (-1, 1):
            add_tangents(block, np.full(len(rows), sign * point))
    return block


def least_total(y: Floats) -> Floats:
    """For each column of y, the least `total` that the first tangents allow."""
    points = np.array([0, *_TANGENTS])
    nearest = points[np.searchsorted((points[1:] + points[:-1]) / 2, np.abs(y))]
    return np.asarray((nearest * (2 * np.abs(y) - nearest)).sum(axis=0))


def add_tangents(block: pyo.Block, y: Floats) -> None:
    for j, at in enumerate(y.tolist()):
        if abs(at) > _NEGLIGIBLE:
            block.tangents.add(block.square[j] >= 2 * at * block.y[j] - at * at)
