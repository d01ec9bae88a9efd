"""An ellipsoid that holds every design of some steps, as small as a few rounds can make it.

Each design there meets the box, the limits and the quadratic bounds, so it meets any sum of
them with weights of zero or more. The weights decide the speed of a proof, never its truth.
"""

from dataclasses import dataclass

import numpy as np

from bilevel_exact import tolerances
from bilevel_exact.arrays import Floats, Ints
from bilevel_exact.geometry.space import Space, slack
from bilevel_exact.problem.witnesses import Witnesses

_ROUNDS = 24
_WITNESSES = 64
_EQUALITY_WEIGHT = 25.0  # costs nothing, as the half width is 0, and rules out any violation
_LEAST_WEIGHT = 1e-4  # of a linear row, times their number: keeps the ellipsoid bounded


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """v = rows @ (d, 1). Its first entries are each within `bounds`; the others form the rest."""

    rows: Floats
    bounds: Floats
    floors: Floats  # of I, then of the witnesses
    weights: Floats  # of their quadratic bounds

    def rest(self, steps: Floats) -> float:
        """The largest squared norm of the rest for a design in `steps`; below 0 if none can be."""
        return float((slack(self.floors, _cutoffs(steps, len(self.floors))) @ self.weights).max())


def _cutoffs(steps: Floats, count: int) -> Floats:
    """Each step's limit on I, then on each witness. An average is no larger than a maximum."""
    return np.repeat(np.column_stack([steps.min(axis=1), steps[:, 1]]), [1, count - 1], axis=1)


def box_ellipsoid(space: Space) -> Ellipsoid:
    """The ball around the box, whatever the criteria."""
    bounds = np.full(len(space), 1 / np.sqrt(len(space)))
    return Ellipsoid(space.ball_rows, bounds, np.ones(1), np.zeros(1))


def enclose(space: Space, witnesses: Witnesses, steps: Floats, kernel: Ints) -> Ellipsoid:
    """The multiplicative D-optimal update, for the volume that is left once `kernel` is ignored."""
    w = witnesses.w[:_WITNESSES]
    floors = np.append(space.moments.sum(), witnesses.floors[:_WITNESSES])
    cutoffs = _cutoffs(steps, len(floors)).max(axis=0)
    slacks = np.maximum(slack(floors, cutoffs), tolerances.RESOLUTION * floors)
    rows, halves = space.linear_rows
    equality = halves == 0
    rows = rows / np.where(equality, 1, halves)[:, None]
    linear = np.where(equality, _EQUALITY_WEIGHT, 0.6 / len(rows))
    quadratic = 1 / slacks * floors
    quadratic = 0.2 * (quadratic / quadratic.sum() + 1 / len(quadratic))

    def form() -> Floats:
        scaled = quadratic / slacks
        return np.diag(scaled[0] * space.moments) + (w.T * scaled[1:]) @ w

    u, size = space.rows, len(space)
    products = u @ u.T
    for _ in range(_ROUNDS):
        images = u @ form()
        gram = (rows.T * linear) @ rows
        gram[:size, :size] += products * (images @ u.T)
        pull = gram[:size, size] + ((images @ space.offset) * u).sum(axis=1)
        spread = _projected_inverse(gram[:size, :size], kernel)
        centre = -spread @ pull
        difference = space.difference(centre)
        at_centre = (rows @ np.append(centre, 1)) ** 2
        squared = difference @ difference
        room = 1 - at_centre @ linear - (squared * form()).sum()
        if not room > 0:
            break
        # Each weight grows by the mean of its constraint over the ellipsoid's surface.
        spread *= room / max(1, size - len(kernel) - np.count_nonzero(equality))
        squared += u.T @ (products * spread) @ u
        means = at_centre + ((rows[:, :size] @ spread) * rows[:, :size]).sum(axis=1)
        grown = np.maximum(linear * means, _LEAST_WEIGHT / len(rows))
        means = np.append(squared.diagonal() @ space.moments, ((w @ squared) * w).sum(axis=1))
        quadratic = quadratic * np.maximum(means / slacks, 1e-3)
        total = grown[~equality].sum() + quadratic.sum()
        linear, quadratic = np.where(equality, linear, grown / total), quadratic / total
    return Ellipsoid(
        rows=np.vstack([rows * np.sqrt(linear)[:, None], space.form_rows(form())]),
        bounds=np.where(equality, 0, np.sqrt(linear)),
        floors=floors,
        weights=quadratic / slacks,
    )


def _projected_inverse(gram: Floats, kernel: Ints) -> Floats:
    """The inverse, less its part along the kernel. A tiny ridge keeps it finite."""
    gram = gram + np.diag(1e-14 * gram.diagonal())
    inverse = np.asarray(np.linalg.inv(gram), dtype=float)
    if len(kernel):
        inverse -= kernel.T @ np.linalg.solve(kernel @ gram @ kernel.T, kernel)
    return inverse
