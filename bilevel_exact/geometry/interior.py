"""An interior-point method for the relaxation, in which each subject has a share in each arm.

Nothing here is trusted: `relaxation.py` turns whatever comes out into a proven bound.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bilevel_exact.arrays import Floats
from bilevel_exact.geometry.bounds import Centre, weighted_form
from bilevel_exact.geometry.space import Space, form_axes, pair_rows

_ITERATIONS = 50
_CENTRING = 0.15  # the part of the duality gap that a step aims to leave
_SOFTNESS = 1.5  # without it, this over p is the curvature of every direction but the stiffest
_ROUGH_CENTRING = 0.8  # the same without Newton's matrix
_TO_BOUNDARY = 0.98
# Multiplications in one iteration, about a twentieth of a second. Past that, Newton's matrix is
# replaced by a diagonal and one row, and the strata are relaxed away.
_NEWTON_WORK = 4e8


class Iterate(NamedTuple):
    d: Floats
    centre: Centre
    largest: float  # of the objectives, at the centre
    weights: Floats  # the objectives' multipliers, as weights on I and the witnesses
    tangent: Floats  # of that weighted sum, on (d, 1)
    prices: Floats  # the multipliers of the limits on sums


def iterates(space: Space, w: Floats, objectives: Floats, start: float) -> Iterator[Iterate]:
    """Minimise the largest row of objectives @ (I, the variances at w), from d = start · counts.

    The unknowns x are d/counts, then each limited sum's place in its range; all lie in [-1, 1].
    """
    size, count = len(space), len(objectives)
    limits = len(space.low) if len(space.low) ** 2 * size <= _NEWTON_WORK else 1
    sums = space.sums[:limits] * space.counts
    reach = sums.sum(axis=1)
    half, middle = ((space.high + sign * space.low)[:limits] / 2 / reach for sign in (-1, 1))
    equations = np.hstack([sums / reach[:, None], -np.diag(half)])
    x: Floats = np.append(np.full(size, start), np.zeros(limits))
    sides = np.array([[1.0], [-1.0]])
    barrier = 0.02 / (2 * len(x) + count)
    pushes, shares = barrier / (1 + sides * x), np.full(count, 1 / count)
    rooms, prices = None, np.zeros(limits)
    for _ in range(_ITERATIONS):
        d = x[:size] * space.counts.astype(float)
        centre = Centre.near(space, space.difference(d))
        variances, slopes = centre.values(space, w), centre.linear_terms(space, w)
        values, weights = objectives @ variances, shares @ objectives
        tangent = weights @ slopes
        tangent[-1] += weights @ variances
        padded = np.pad(prices / reach, (0, len(space.low) - limits))
        yield Iterate(d, centre, float(values.max()), weights, tangent, padded)

        values = values - values.max()
        rooms = barrier * count - values if rooms is None else rooms
        # The objectives curve, so rooms drift from the truth. None is left smaller than it is.
        rooms = np.maximum(rooms, max(0.0, (rooms + values).min()) - values)
        gaps = 1 + sides * x
        curved, diagonal = _curvature(space, centre, weighted_form(space, w, weights))
        centring = _ROUGH_CENTRING if diagonal.any() else _CENTRING
        barrier = centring * ((gaps * pushes).sum() + rooms @ shares) / (2 * len(x) + count)
        stiffness = (pushes / gaps).sum(axis=0) + np.pad(diagonal * space.counts**2, (0, limits))
        force = barrier * (sides / gaps).sum(axis=0)
        rows = np.vstack([curved, objectives @ slopes[:, :-1]]) * space.counts
        rows = np.vstack([np.pad(rows, ((0, 0), (0, limits))), equations])
        among = slice(len(curved), len(curved) + count)

        # Newton's equations in the rows' multipliers, bordered by that of the largest value.
        system = np.pad((rows / stiffness) @ rows.T, (0, 1))
        softness = np.concatenate([np.ones(len(curved)), rooms / shares, np.zeros(limits + 1)])
        system += np.diag(softness + 1e-13 * system.diagonal())
        system[among, -1] = system[-1, among] = 1
        wanted = np.append(rows @ (force / stiffness), 1)
        wanted[among] += values + barrier / shares + rooms
        wanted[among.stop : -1] += equations @ x - middle
        try:
            multipliers = np.linalg.solve(system, wanted)[:-1]
        except np.linalg.LinAlgError:
            return
        move, change = (force - multipliers @ rows) / stiffness, multipliers[among] - shares
        pushed = barrier / gaps - pushes * (1 + sides * move / gaps)
        widened = (barrier - rooms * change) / shares - rooms
        pairs = ((sides * move, gaps), (pushed, pushes), (change, shares), (widened, rooms))
        fall = np.max([(-step / now).max() for step, now in pairs])
        if not np.isfinite(fall):
            return
        length = _TO_BOUNDARY / max(fall, _TO_BOUNDARY)
        x, pushes = x + length * move, pushes + length * pushed
        shares, rooms = shares + length * change, rooms + length * widened
        prices = prices + length * (multipliers[among.stop :] - prices)


def _curvature(space: Space, centre: Centre, form: Floats) -> tuple[Floats, Floats]:
    """Rows F and a diagonal D such that F'F + D is, or stands in for, the Hessian of tr(SΣ)."""
    size, p = space.rows.shape
    arms = []
    for share, inverse in zip(centre.shares, centre.inverses, strict=True):
        root = np.linalg.cholesky(inverse)
        sizes, axes = form_axes(root.T @ form @ root / (2 * share))
        arms.append((space.rows @ root @ axes, sizes))
    if size * min(size, p * (p + 1)) ** 2 > _NEWTON_WORK:
        # Moving every subject alike is one stiff direction. The others are about p/2 times softer.
        sums = np.sum([((u @ (u.T @ u * sizes)) * u).sum(axis=1) for u, sizes in arms], axis=0)
        sums = np.maximum(sums, 1e-3 * sums.mean())
        return sums[None] / np.sqrt(sums.sum()), sums * min(1.0, _SOFTNESS / p)
    if p * (p + 1) <= size:
        return np.vstack([pair_rows(u, sizes) for u, sizes in arms]), np.zeros(size)
    hessian = np.sum([(u @ u.T) * ((u * sizes) @ u.T) for u, sizes in arms], axis=0)
    ridge = 1e-10 * hessian.diagonal().max() * np.eye(size)
    return np.linalg.cholesky(hessian + ridge).T, np.zeros(size)
