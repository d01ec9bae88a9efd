"""What every model of a design starts from: integer variables, and the instance's constraints."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from bilevel_exact.arrays import Bools, Floats, Ints
from bilevel_exact.errors import SolverError
from bilevel_exact.formulations.solver import SMALLEST_COEFFICIENT, linear
from bilevel_exact.formulations.user import UserConstraint, UserRows
from bilevel_exact.geometry.patterns import Patterns
from bilevel_exact.geometry.reduction import Basis
from bilevel_exact.geometry.space import Space

_MOST_BUILDING_SECONDS = 24.0  # at 11 a baseline took 0.5 GB with HiGHS, and 0.7 GB with SCIP
_ROUNDING = 1e-13  # of a row's terms: some hundreds of roundings


def building_seconds(space: Space) -> float:
    """About what a model costs before its solver starts. That time cannot be cut short."""
    p = len(space.moments)
    return 4e-6 * (len(space) + 30) * p * (p + 8)


def too_large(space: Space) -> bool:
    """Whether the model, and the solver's copy, would take the process past 2 GB."""
    return building_seconds(space) > _MOST_BUILDING_SECONDS


def signed_coordinate(parity: Ints) -> int:
    """The one that is kept at 0 or more, to tell a design from its mirror image."""
    return int(np.flatnonzero(parity)[-1] if parity.any() else len(parity) - 1)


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
        self.kernel_size = basis.kernel_size if basis else 0
        self.model = model = pyo.ConcreteModel("design")
        model.allowed, model.cuts = pyo.ConstraintList(), pyo.ConstraintList()
        reach = space.counts
        if vectors is not None:
            self._inverse = np.linalg.inv(vectors)
            reach = np.ceil(np.abs(self._inverse).T @ space.counts).astype(np.int64) + 2
        low, high = -((reach + self.parity) // 2), (reach - self.parity) // 2
        if space.symmetric:  # of d and -d, one has any given coordinate at 0 or more
            low[signed_coordinate(self.parity)] = 0
        self._reach = np.maximum(-low, high)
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
        on_basis, dropped = self._on_basis(rows)
        constant = on_basis @ self.parity + rows[..., -1]
        return np.concatenate([np.where(dropped, 0, 2 * on_basis), constant[..., None]], axis=-1)

    def _on_basis(self, rows: Floats) -> tuple[Floats, Bools]:
        """With the entries that a solver would drop, or that are rounding along the kernel."""
        on_basis = rows[..., :-1] if self.vectors is None else rows[..., :-1] @ self.vectors.T
        noise = _ROUNDING * np.abs(rows[..., :-1]).max(axis=-1, keepdims=True, initial=0)
        return on_basis, np.abs(on_basis) <= np.maximum(noise, SMALLEST_COEFFICIENT)

    def error(self, rows: Floats) -> Floats:
        """The most by which each row, as the solver has it, is off at any design."""
        on_basis, dropped = self._on_basis(rows)
        lost = (2 * np.abs(on_basis) * dropped) @ self._reach
        return np.asarray(lost + self.rounding(rows))

    def rounding(self, rows: Floats) -> Floats:
        return np.asarray(_ROUNDING * np.abs(rows) @ np.append(self.space.counts, 1))

    def narrow(self, low: Floats, high: Floats) -> None:
        """Tighten the integers' bounds. If they cross, the solver is left to find that out."""
        for j, k in self.model.k.items():
            least = int(min(max(k.lb, low[j]), k.ub))
            k.bounds = least, int(max(min(k.ub, high[j]), least))
            self._reach[j] = max(-k.lb, k.ub)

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

    def exclude(self, d: Ints, among: Bools | None = None, when: Any = 1) -> None:
        """Cut off this design: some pattern, or one of those in `among`, has to move.

        `when` is 1, or a sum of binaries that says whether the cut holds.
        """
        counts = self.space.counts
        among = np.ones(len(d), dtype=bool) if among is None else among
        # A pattern that is all in one arm can move only one way, so it needs no binary to say so.
        sides = np.where(among & (np.abs(d) == counts), np.sign(d), 0)
        moved = self.linear(np.append(-sides, sides @ d) / 2)
        split = np.flatnonzero(among & (sides == 0)).tolist()
        others = [(self.entry(t), int(d[t]), -int(counts[t]), int(counts[t])) for t in split]
        self.model.cuts.add(moved + self._moves(others, 2) >= when)

    def exclude_twins(self, d: Ints) -> None:
        """Cut off all designs that differ from d only along the kernel, and so have its E."""
        k = ((self.coordinates(d) - self.parity) // 2).tolist()
        entries = [(v, k[j], v.lb, v.ub) for j, v in self.model.k.items() if j >= self.kernel_size]
        if all(low <= value <= high for _, value, low, high in entries):
            # As an expression, Pyomo takes the row even if nothing is left to move.
            self.model.cuts.add(self._moves(entries, 1) + linear(np.zeros(1), []) >= 1)

    def coordinates(self, designs: Ints) -> Ints:
        """On the basis. The product in integers checks them."""
        found = np.rint(designs @ self._inverse).astype(np.int64)
        if self.vectors is None or (found @ self.vectors != designs).any():
            raise SolverError("the lattice basis is too ill-conditioned for a solver")
        return found

    def _moves(self, entries: list[tuple[Any, int, int, int]], stride: int) -> Any:
        """A sum of binaries, each of which moves an entry from its value, within its range."""
        block, count = pyo.Block(concrete=True), len(self.model.cuts)
        self.model.add_component(f"other{count}", block)
        block.moved = pyo.VarList(domain=pyo.Binary)
        for entry, value, low, high in entries:
            if value < high:
                self.model.cuts.add(entry >= low + (value + stride - low) * block.moved.add())
            if value > low:
                self.model.cuts.add(entry <= high - (high - value + stride) * block.moved.add())
        return pyo.quicksum(block.moved.values())

    def add_subjects(
        self, patterns: Patterns, constraint: UserConstraint | None, quadratic: bool = False
    ) -> None:
        """Give the model `x[i]`, subject i's arm, and the user's constraint. No merged patterns."""
        model = self.model
        model.x = pyo.Var(range(len(patterns.pinned)), bounds=(-1, 1))
        for i, (t, arm) in enumerate(zip(patterns.pattern, patterns.pinned.tolist(), strict=True)):
            model.allowed.add(model.x[i] == (arm or self.entry(int(t))))
        self.user = UserRows(model, constraint, quadratic) if constraint else None
