"""The designs as integer points d, with the quadratic lower bounds on the criteria.

E(d) = offset + Σ d_t u_t u_t' is the whitened difference between the arms' moments, and
Σ = (I - E²)⁻¹. By Jensen's inequality a variance with floor v = w'w is at least v²/(v - |Ew|²).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bilevel_exact.arrays import Bools, Exact, Floats, Ints
from bilevel_exact.geometry.patterns import Patterns
from bilevel_exact.problem.instance import Instance


def slack(floor: Floats | float, cutoff: Floats | float) -> Floats:
    """The largest |Ew|², or tr(EME) for I, that keeps a variance of this floor below `cutoff`."""
    return np.asarray(floor * (1 - floor / np.asarray(cutoff)))


@dataclass(frozen=True, eq=False)
class Space:
    """The d with |d| <= counts, d = counts (mod 2) and low <= sums @ d <= high."""

    rows: Floats  # u_t
    exact_rows: Exact  # h(z_t)
    counts: Ints
    offset: Floats  # from the subjects that cannot move
    sums: Ints
    low: Ints
    high: Ints
    moments: Floats  # the diagonal of the whitened M
    symmetric: bool  # whether -d is allowed, and as good, whenever d is

    @classmethod
    def of(cls, instance: Instance, patterns: Patterns) -> "Space":
        rows = instance.whitening.rows
        return cls(
            rows[patterns.first],
            instance.exact_matrix[patterns.first],
            patterns.counts,
            (rows.T * patterns.pinned) @ rows,
            *patterns.limits(),
            instance.whitening.moments,
            instance.constraints.symmetric,
        )

    def __len__(self) -> int:
        return len(self.counts)

    def around(self, d: Ints, free: Bools) -> "Space":
        """The designs that agree with d outside the `free` patterns."""
        fixed = np.where(free, 0, d)
        touched = self.sums[:, free].any(axis=1)
        return Space(
            self.rows[free],
            self.exact_rows[free],
            self.counts[free],
            self.difference(fixed),
            np.ascontiguousarray(self.sums[touched][:, free]),
            (self.low - self.sums @ fixed)[touched],
            (self.high - self.sums @ fixed)[touched],
            self.moments,
            symmetric=False,
        )

    def neighbours(self, d: Ints) -> Ints:
        """The allowed designs that one subject's move, or two subjects' exchange, leads to."""
        moves = 2 * np.eye(len(self) + 1, len(self), dtype=np.int64)
        near = (d + moves[:, None] - moves).reshape(-1, len(self))
        sums = near @ self.sums.T
        within = np.hstack([np.abs(near) <= self.counts, self.low <= sums, sums <= self.high])
        return near[within.all(axis=1)]

    def difference(self, d: np.ndarray) -> Floats:
        return self.offset + (self.rows.T * d) @ self.rows

    @cached_property
    def linear_rows(self) -> tuple[Floats, Floats]:
        """The box and the limits as |rows @ (d, 1)| <= half widths."""
        box = np.eye(len(self), len(self) + 1)
        limits = np.column_stack([self.sums, -(self.low + self.high) / 2])
        return np.vstack([box, limits]), np.append(self.counts, (self.high - self.low) / 2)

    @property
    def ball_rows(self) -> Floats:
        """|rows @ (d, 1)| <= 1 is the ball through the box's corners."""
        return np.eye(len(self), len(self) + 1) / (np.sqrt(len(self)) * self.counts[:, None])

    def form_rows(self, form: Floats) -> Floats:
        """Rows F with |F @ (d, 1)|² = tr(E S E) for a positive semidefinite `form` S."""
        sizes, directions = np.linalg.eigh(form)
        # The eigenvalues are lowered by their rounding error, so that the bound stays valid.
        sizes = np.maximum(sizes - len(form) * np.finfo(float).eps * 4 * sizes[-1], 0)
        i, j = np.triu_indices(len(form))
        scale = np.sqrt(np.where(i == j, sizes[i], sizes[i] + sizes[j]))
        rows = self.rows @ directions
        offset = directions.T @ self.offset @ directions
        return np.vstack([rows[:, i] * rows[:, j], offset[i, j]]).T * scale[:, None]

    def witness_rows(self, w: Floats) -> Floats:
        """Rows F with F @ (d, 1) = Ew."""
        return np.column_stack([self.rows.T * (self.rows @ w), self.offset @ w])
