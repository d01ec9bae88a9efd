"""Steps of the sweep as a MILP: minimise G subject to I < ε. See models/epsilon_constraint.py.

The model is an outer approximation. It holds every design of its steps, so its infeasibility is
a proof, while its solutions have to be evaluated and, if they fail, cut off.
"""

from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from bilevel_exact import tolerances
from bilevel_exact.arrays import Bools, Floats, Ints
from bilevel_exact.formulations.cuts import Cut
from bilevel_exact.formulations.designs import DesignModel
from bilevel_exact.formulations.solver import linear
from bilevel_exact.formulations.squares import add_squares, least_total
from bilevel_exact.geometry.bounds import Centre, cutoffs_of
from bilevel_exact.geometry.ellipsoid import Ellipsoid
from bilevel_exact.geometry.reduction import Basis
from bilevel_exact.geometry.space import Space

# A row's coefficients are kept below this, so that integrality tolerances cannot hide a violation.
_STEEPEST = 1e4
_ALIKE = 1e-2  # witnesses this close share one quadratic bound
_INTEGER_MARGIN = 1e-3  # on the reach of a coordinate, which is 1 or more wherever it matters
# A design that breaks a scaled row by less than this may still come back from the solver.
_UNSEEN = tolerances.MIP_MARGIN


class _Row(NamedTuple):
    """In step s the model asks for slope @ (d, 1) + |squares @ (d, 1)|² <= rooms[s]."""

    slope: Floats
    squares: Floats
    rooms: Floats


class Subproblem(DesignModel):
    """`I` and `G` are the criteria's excesses over their floors, scaled so that their limits are
    at most 1. With several steps, the binary `step[s]` says whose limits hold.
    """

    def __init__(
        self,
        space: Space,
        basis: Basis | None,
        floor: tuple[float, float],
        steps: Floats,
        centre: Centre,
        witnesses: Floats,
        ellipsoid: Ellipsoid | None = None,
    ) -> None:
        super().__init__(space, basis)
        if basis and ellipsoid:
            self._narrow(basis, ellipsoid, steps)
        self.steps, self.centre = steps, centre
        self.limits = cutoffs_of(steps, 1)
        self.witnesses: list[Floats] = []
        self._rows: list[_Row] = []
        self._excluded: list[tuple[Ints, Bools, Bools]] = []
        self._twins: list[Ints] = []
        self._floor = np.array(floor)
        excess = np.maximum(self.limits.max(axis=0) - floor, tolerances.RESOLUTION * self._floor)
        self._unit = np.where(np.isfinite(excess), excess, floor)
        self._rooms = np.maximum(self.limits - floor, 0) / self._unit + tolerances.MIP_MARGIN
        model = self.model
        if len(steps) > 1:
            model.step = pyo.Var(range(len(steps)), domain=pyo.Binary)
            model.allowed.add(pyo.quicksum(model.step.values()) == 1)
        model.I, model.G = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
        self._criteria = (model.I, model.G)
        for variable, rooms in zip(self._criteria, self._rooms.T, strict=True):
            self._limit(variable, rooms)
        terms = self._add_bound(space.rows[:0], centre.square_rows(space, np.diag(space.moments)))
        # The sum of the bounds guides the solver's branching better than G alone does.
        model.objective = pyo.Objective(expr=terms + sum(map(self.add_witness, witnesses)))

    def _narrow(self, basis: Basis, ellipsoid: Ellipsoid, steps: Floats) -> None:
        """Bound each integer by Hölder's inequality, in the ellipsoid that holds the steps.

        With v = Ac + b for the coordinates c, and any P, c = Pv - Pb + (1 - PA)c.
        """
        rows, first = ellipsoid.rows, len(ellipsoid.bounds)
        images = rows[:, :-1] @ basis.vectors.T
        inverse = np.linalg.pinv(images)
        doubt = tolerances.TIE * (ellipsoid.weights @ ellipsoid.values + abs(ellipsoid.spare))
        rest = np.sqrt(np.maximum(ellipsoid.rest(steps) + doubt, 0))
        reach = np.abs(inverse[:, :first]) @ ellipsoid.bounds
        reach += np.linalg.norm(inverse[:, first:], axis=1) * rest
        reach += np.abs(np.eye(len(inverse)) - inverse @ images) @ (2 * self._reach + 1)
        reach += np.abs(inverse) @ self.rounding(rows) + _INTEGER_MARGIN
        middle = -inverse @ rows[:, -1] - self.parity
        self.narrow(np.ceil((middle - reach) / 2), np.floor((middle + reach) / 2))

    def _limit(self, variable: Any, rooms: Floats) -> None:
        if np.isfinite(rooms).all():
            variable.setub(float(rooms.max()))
            if len(rooms) > 1:
                self.model.allowed.add(variable <= linear(rooms, self.model.step))

    def _add_bound(self, w: Floats, squares: Floats) -> Any:
        """The quadratic bound on I, or on the variance at the one row of w.

        Returns its linear term and squares, scaled by the most that they may come to.
        """
        space, centre, axis = self.space, self.centre, len(w)
        value, slope = float(centre.values(space, w)[axis]), centre.linear_terms(space, w)[axis]
        slacks = centre.slack(value, self.limits[:, axis])
        scale = max(min(slacks.max(), 4 * value), tolerances.RESOLUTION * value)
        slope, squares = slope / scale, squares / np.sqrt(scale)
        # An error e in y raises a tangent of y², whose slope is below 2, by less than 2e.
        errors = self.error(squares)
        slope[-1] -= self.error(slope) + 2 * errors.sum()
        rooms = slacks / scale + tolerances.MIP_MARGIN
        block = add_squares(self.model, f"bound{len(self._rows)}", self.in_k(squares), self.model.k)
        terms = block.total + self.linear(slope)
        if np.isfinite(rooms).all():
            block.within = pyo.Constraint(expr=terms <= self._in_step(rooms))
            most = max(float(rooms.max() - slope[-1] + np.abs(slope[:-1]) @ space.counts), 0)
            for y, reach in zip(block.y.values(), (most**0.5 + errors).tolist(), strict=True):
                y.bounds = (-reach, reach)
        self._rows.append(_Row(slope, squares, rooms))
        unit = max(scale, self._unit[axis])
        excess = linear(self._unit[[axis]] / unit, [self._criteria[axis]], tolerances.MIP_MARGIN)
        start = float(value - self._floor[axis]) / unit
        block.criterion = pyo.Constraint(expr=start + float(scale / unit) * terms <= excess)
        return terms

    def _in_step(self, values: Floats) -> Any:
        return linear(values, self.model.step) if len(values) > 1 else float(values[0])

    def add_witness(self, w: Floats) -> Any:
        """Bound G by the variance of one more subject of the region."""
        if any(np.abs(w - known).max() < _ALIKE * np.abs(w).max() for known in self.witnesses):
            return 0.0
        self.witnesses.append(w)
        return self._add_bound(w[None], self.centre.witness_rows(self.space, w))

    def add_cut(self, cut: Cut) -> None:
        axis = "IG".index(cut.criterion)
        row = np.append(cut.row[:-1], cut.row[-1] - self._floor[axis]) / self._unit[axis]
        damping = min(1.0, _STEEPEST / max(np.abs(self.in_k(row)).max(), 1.0))
        row *= damping
        row[-1] -= self.error(row) + tolerances.MIP_MARGIN
        excess = linear(np.array([damping]), [self._criteria[axis]])
        self.model.cuts.add(self.linear(row) <= excess)
        self._rows.append(_Row(row, np.empty((0, len(row))), damping * self._rooms[:, axis]))

    def require(self, row: Floats) -> None:
        """row @ (d, 1) >= 1, for a row of halves."""
        self.model.cuts.add(self.linear(row) >= 1)
        self._rows.append(_Row(-row, np.empty((0, len(row))), np.full(len(self.steps), -1.0)))

    def rule_out(self, d: Ints, among: Bools | None = None, steps: Bools | None = None) -> None:
        """Cut off d, or all designs that agree with it on `among`, from all steps or `steps`."""
        among = np.ones(len(d), dtype=bool) if among is None else among
        steps = np.ones(len(self.steps), dtype=bool) if steps is None else steps
        self.exclude(d, among, 1 if steps.all() else self._in_step(steps.astype(float)))
        self._excluded.append((d, among, steps))

    def rule_out_twins(self, d: Ints) -> None:
        """Cut off d, and the designs that the kernel shows to have the same criteria."""
        if not self.kernel_size:
            return self.rule_out(d)
        self.exclude_twins(d)
        self._twins.append(self.coordinates(d)[self.kernel_size :])

    def admits(self, designs: Ints) -> Bools:
        """Whether the solver could return each design, were it not for a user's constraint."""
        d = np.vstack([designs.T, np.ones(len(designs))])
        within = np.ones((len(designs), len(self.steps)), dtype=bool)
        for slope, squares, rooms in self._rows:
            within &= (slope @ d + least_total(squares @ d))[:, None] <= rooms + _UNSEEN
        for other, among, steps in self._excluded:
            within &= ~((designs == other)[:, among].all(axis=1)[:, None] & steps)
        if self._twins:
            above = self.coordinates(designs)[:, None, self.kernel_size :]
            within[(above == np.array(self._twins)).all(axis=2).any(axis=1)] = False
        return np.asarray(within.any(axis=1))
