"""What every model of a design starts from: integer variables, and the instance's constraints."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from bilevel_exact.arrays import Bools, Floats, Ints
from bilevel_exact.formulations.solver import linear
from bilevel_exact.formulations.user import UserConstraint as UserConstraint
from bilevel_exact.formulations.user import UserRows
from bilevel_exact.geometry.patterns import Patterns
from bilevel_exact.geometry.reduction import Basis
from bilevel_exact.geometry.space import Space

_MOST_BUILDING_SECONDS = 12.0


def building_seconds(space: Space) -> float:
    """About what a model costs before its solver starts. That time cannot be cut short."""
    p = len(space.moments)
    return 4e-6 * (len(space) + 30) * p * (p + 8)


def too_large(space: Space) -> bool:
    """Whether the model, and the solver's copy, would take the process past 2 GB."""
    return building_seconds(space) > _MOST_BUILDING_SECONDS


class DesignModel:
    """The variables are integers k, with d = (2k + parity) @ vectors for a basis of the lattice.

    Rows, here and in subclasses, act on (d, 1).
    """

    def __init__(self, space: Space, basis: Basis | None) -> None:
        """Without a basis, k counts the subjects of each pattern."""
        self.space = space
        self.user: UserRows | None = None
        self.vectors = vectors = basis.vectors if basis else None
        self.parity = basis.parity if basis else space.counts % 2
        self.model = model = pyo.ConcreteModel("design")
        model.allowed, model.cuts = pyo.ConstraintList(), pyo.ConstraintList()
        reach = space.counts
        if vectors is not None:
            reach = np.ceil(np.abs(np.linalg.inv(vectors)).T @ space.counts).astype(np.int64) + 2
        low, high = -((reach + self.parity) // 2), (reach - self.parity) // 2
        if space.symmetric:  # of d and -d, one has any given coordinate at 0 or more
            low[np.flatnonzero(self.parity)[-1] if self.parity.any() else 0] = 0
        bounds = dict(enumerate(zip(low.tolist(), high.tolist(), strict=True)))
        model.k = pyo.Var(range(len(space)), domain=pyo.Integers, bounds=bounds)
        for t, count in enumerate(space.counts.tolist() if vectors is not None else []):
            model.allowed.add((-count, self.entry(t), count))
        for row, least, most in zip(
            space.sums, space.low.tolist(), space.high.tolist(), strict=True
        ):
            model.allowed.add((least, self.linear(np.append(row, 0.0)), most))

    def in_k(self, rows: Floats) -> Floats:
        """The same rows on (k, 1)."""
        on_basis = (
            rows[..., :-1].copy() if self.vectors is None else rows[..., :-1] @ self.vectors.T
        )
        on_basis[np.abs(on_basis) < 1e-13 * np.abs(rows).max()] = 0  # along the kernel: rounding
        constant = on_basis @ self.parity + rows[..., -1]
        return np.concatenate([2 * on_basis, constant[..., None]], axis=-1)

    def linear(self, row: Floats) -> Any:
        row = self.in_k(row)
        return linear(row[:-1], self.model.k, row[-1])

    def entry(self, t: int) -> Any:
        """d[t]."""
        if self.vectors is None:
            return linear(np.array([2.0]), [self.model.k[t]], self.parity[t])
        return self.linear(np.eye(1, len(self.space) + 1, t)[0])

    def solution(self) -> Ints:
        k = [round(variable.value or 0) for variable in self.model.k.values()]
        on_basis = 2 * np.array(k, dtype=np.int64) + self.parity
        return np.asarray(on_basis if self.vectors is None else on_basis @ self.vectors)

    def exclude(self, d: Ints, among: Bools | None = None) -> None:
        """Cut off this design: some pattern, or one of those in `among`, has to move."""
        counts = self.space.counts
        among = np.ones(len(d), dtype=bool) if among is None else among
        # A pattern that is all in one arm can move only one way, so it needs no binary to say so.
        sides = np.where(among & (np.abs(d) == counts), np.sign(d), 0)
        moved = self.linear(np.append(-sides, sides @ d) / 2)
        if split := np.flatnonzero(among & (sides == 0)).tolist():
            block = pyo.Block(concrete=True)
            self.model.add_component(f"other{len(self.model.cuts)}", block)
            block.moved = pyo.Var(split, (-1, 1), domain=pyo.Binary)
            for (t, sign), binary in block.moved.items():
                distance = int(sign * d[t] + 2 + counts[t])
                self.model.cuts.add(sign * self.entry(t) >= distance * binary - int(counts[t]))
            moved += pyo.quicksum(block.moved.values())
        self.model.cuts.add(moved >= 1)

    def add_subjects(
        self, patterns: Patterns, constraint: UserConstraint | None, quadratic: bool = False
    ) -> None:
        """Give the model `x[i]`, subject i's arm, and the user's constraint. No merged patterns."""
        model = self.model
        model.x = pyo.Var(range(len(patterns.pinned)), bounds=(-1, 1))
        for i, (t, arm) in enumerate(zip(patterns.pattern, patterns.pinned.tolist(), strict=True)):
            model.allowed.add(model.x[i] == (arm or self.entry(int(t))))
        self.user = UserRows(model, constraint, quadratic) if constraint else None
