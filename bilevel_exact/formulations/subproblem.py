"""A step of the sweep as a MILP: minimise G subject to I < ε. See models/epsilon_constraint.py.

The model is an outer approximation. It holds every design of the step, so its infeasibility is
a proof, while its solutions have to be evaluated and, if they fail, cut off.
"""

from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from bilevel_exact import tolerances
from bilevel_exact.arrays import Bools, Floats, Ints
from bilevel_exact.formulations.designs import DesignModel
from bilevel_exact.formulations.solver import linear
from bilevel_exact.formulations.squares import add_squares, add_tangents
from bilevel_exact.geometry.bounds import Centre
from bilevel_exact.geometry.reduction import Basis
from bilevel_exact.geometry.space import Space

# A model serves other steps while their slacks are within this factor of those that scale it.
_RESCALE = 1.5
# A row's coefficients are kept below this, so that integrality tolerances cannot hide a violation.
_STEEPEST = 1e4
# Further worst cases get only cuts: their quadratic bounds would slow every solve.
_MAX_WITNESSES = 6


class Cut(NamedTuple):
    """A tangent plane of I, or of one subject's variance: constant + gradient @ d is below it."""

    criterion: str
    gradient: Floats
    constant: float


class _Bound(NamedTuple):
    criterion: str
    floor: float
    scale: float
    rows: Floats  # on (d, 1)
    block: Any


class Subproblem(DesignModel):
    """`I` and `G` are the criteria's excesses over their floors, scaled so that the first step's
    limits are at most 1. Moving to another step changes only variables' bounds.
    """

    def __init__(
        self, space: Space, basis: Basis | None, floor: tuple[float, float], step: Floats
    ) -> None:
        super().__init__(space, basis)
        self.centre = Centre.ideal(space)
        self._floor = dict(zip("IG", floor, strict=True))
        self._scale = self._scales(step)
        self._highest_cutoff = np.inf  # for which the model still holds every design
        self._bounds: list[_Bound] = []
        self._witnesses: list[Floats] = []
        self._planes = {name: np.empty((0, len(space) + 1)) for name in "IG"}
        model = self.model
        model.I, model.G = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
        model.objective = pyo.Objective(expr=model.G if np.isfinite(step[1]) else model.I)
        self.step = step
        self._add_bound("I", floor[0], self.centre.square_rows(space, np.diag(space.moments)))

    def _scales(self, step: Floats) -> dict[str, float]:
        return {
            name: max(limit - floor, tolerances.RESOLUTION * floor) if limit < np.inf else floor
            for (name, floor), limit in zip(self._floor.items(), (step.min(), step[1]), strict=True)
        }

    def _limit(self, criterion: str) -> float:
        return float(self.step.min() if criterion == "I" else self.step[1])

    def _slack(self, criterion: str, floor: float) -> float:
        return min(float(self.centre.slack(floor, self._limit(criterion))), 4 * floor)  # |Δ| <= 2

    def suits(self, step: Floats) -> bool:
        ratios = np.array([self._scales(step)[name] / self._scale[name] for name in "IG"])
        same_ends = (np.isfinite(step) == np.isfinite(self.step))[1]
        valid = same_ends and step[1] <= self._highest_cutoff
        return bool(valid and np.abs(np.log(ratios)).max() <= np.log(_RESCALE))

    def move_to(self, step: Floats) -> None:
        self.step = step
        for name, floor in self._floor.items():
            excess = (self._limit(name) - floor) / self._scale[name] + tolerances.MIP_MARGIN
            self.model.component(name).setub(max(excess, 0) if np.isfinite(excess) else None)
        for name, floor, scale, _, block in self._bounds:
            room = max(self._slack(name, floor) / scale, 0) + tolerances.MIP_MARGIN
            block.total.setub(room)
            for y in block.y.values():
                y.bounds = (-(room**0.5), room**0.5)

    def _add_bound(self, criterion: str, floor: float, rows: Floats) -> None:
        """floor + |rows @ (d, 1)|² is at most the criterion, in the separable form."""
        scale = max(self._slack(criterion, floor), tolerances.RESOLUTION * floor)
        rows = rows / np.sqrt(scale)
        block = add_squares(self.model, f"bound{len(self._bounds)}", self.in_k(rows), self.model.k)
        unit = self._scale[criterion]
        excess = linear(
            np.array([scale / unit]), [block.total], (floor - self._floor[criterion]) / unit
        )
        block.criterion = pyo.Constraint(expr=excess <= self.model.component(criterion))
        self._bounds.append(_Bound(criterion, floor, scale, rows, block))
        self.move_to(self.step)

    def add_witness(self, w: Floats) -> None:
        """Bound G by the variance of one more subject of the region."""
        if len(self._witnesses) < _MAX_WITNESSES and not any(
            np.allclose(w, known, rtol=0, atol=1e-2 * np.abs(w).max()) for known in self._witnesses
        ):
            self._witnesses.append(w)
            self._add_bound("G", float(w @ w), self.centre.witness_rows(self.space, w))

    def add_cut(self, cut: Cut) -> None:
        if self._limit(cut.criterion) == np.inf:  # it could cut nothing off
            return
        unit = self._scale[cut.criterion]
        row = np.append(cut.gradient, cut.constant - self._floor[cut.criterion]) / unit
        self._planes[cut.criterion] = np.vstack([self._planes[cut.criterion], row * unit])
        damping = min(1.0, _STEEPEST / max(np.abs(self.in_k(row)[:-1]).max(), 1.0))
        excess = self.model.component(cut.criterion)
        allowed = linear(np.array([damping]), [excess], tolerances.MIP_MARGIN)
        self.model.cuts.add(self.linear(damping * row) <= allowed)

    def exclude_ties(self, d: Ints, deciding: Bools) -> None:
        """Cut off all designs that agree with d on `deciding`, whose G is above this cutoff."""
        self.exclude(d, deciding)
        self._highest_cutoff = float(self.step[1])

    def tighten_at(self, d: Ints) -> None:
        """Make the quadratic bounds that d breaks exact there."""
        for *_, rows, block in self._bounds:
            y = rows @ np.append(d, 1)
            if y @ y > block.total.ub:
                add_tangents(block, y)

    def strain(self, designs: Ints) -> Floats:
        """For each design, the largest share that it takes of any bound's or cut's room."""
        d = np.vstack([designs.T, np.ones(len(designs))])
        shares = [
            ((rows @ d) ** 2).sum(axis=0) / block.total.ub for *_, rows, block in self._bounds
        ]
        for name, planes in self._planes.items():
            room = max(self._limit(name) - self._floor[name], tolerances.EPSILON)
            shares.append((planes @ d).max(axis=0, initial=0) / room)
        return np.max(shares, axis=0)
