"""An ellipsoid that holds every design of some steps, as small as a few rounds can make it.

Each design there meets the box, the limits and the quadratic bounds, so it meets any sum of
them with weights of zero or more. The weights decide the speed of a proof, never its truth.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bilevel_exact import tolerances
from bilevel_exact.arrays import Floats, Ints
from bilevel_exact.geometry.bounds import Centre, cutoffs_of, weighted_form
from bilevel_exact.geometry.relaxation import Relaxed
from bilevel_exact.geometry.space import Space

_ROUNDS = 24
_SETTLED = 0.02  # a round that shrinks the logarithm of the squared volume by less is the last
# Weights are in units of the ellipsoid's squared radius.
_EQUALITY_WEIGHT = 400.0  # costs nothing, as the half width is 0, and rules out any violation
_LEAST_WEIGHT = 1e-4  # of a linear row, times their number: keeps the ellipsoid bounded
_STEEPEST_FALL = 0.1  # of a weight in one round


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """v = rows @ (d, 1). Its first entries are each within `bounds`; the others form the rest."""

    rows: Floats
    bounds: Floats
    centre: Centre
    w: Floats  # the witnesses
    values: Floats  # of I, then of the witnesses, at the centre
    weights: Floats  # of their quadratic bounds
    slacks: Floats  # of those bounds, in the steps that it was shaped for
    spare: float = 0.0  # what completing the square adds to the rest

    def rest(self, steps: Floats) -> float:
        """The largest squared norm of the rest for a design in `steps`; below 0 if none can be."""
        used = self.weights > 0
        slacks = self.centre.slack(self.values, cutoffs_of(steps, len(self.w)))
        return float((slacks[:, used] @ self.weights[used]).max()) + self.spare

    def tilted(self, space: Space, factors: Floats | float) -> "Ellipsoid":
        """With the weights of the quadratic bounds multiplied."""
        weights = self.weights * factors
        ball, spare = self.centre.ball(space, weighted_form(space, self.w, weights))
        rows = np.vstack([self.rows[: len(self.bounds)], ball])
        return replace(self, rows=rows, weights=weights, spare=spare)


def box_ellipsoid(space: Space) -> Ellipsoid:
    """The ball around the box, whatever the criteria."""
    bounds, w = np.full(len(space), 1 / np.sqrt(len(space))), space.rows[:0]
    return Ellipsoid(space.ball_rows, bounds, Centre.ideal(space), w, np.ones(1), *np.zeros((2, 1)))


def enclose(space: Space, relaxed: Relaxed, steps: Floats, kernel: Ints) -> Ellipsoid:
    """Of least volume once `kernel` is ignored, with bounds around the centre of `relaxed`."""
    shape = _Shape(space, relaxed, steps, kernel)
    weights = shape.first_weights(relaxed)
    best, stride = None, 1.0
    for _ in range(_ROUNDS):
        trial = shape.measured(weights)
        if trial is None:  # it is empty
            return shape.ellipsoid(weights)
        gain = best.volume - trial.volume if best else np.inf
        if best is None or gain >= 0:
            best, stride = trial, min(1.0, 2 * stride)
        else:
            stride /= 4
        if 0 <= gain < _SETTLED * stride:
            break
        weights = best.weights + stride * best.change
    return shape.ellipsoid(best.weights if best else weights)


class _Trial(NamedTuple):
    weights: Floats  # scaled to a squared radius of 1
    volume: float  # twice its logarithm, less a constant
    change: Floats


class _Shape:
    """The weights are those of the linear inequalities, then of I and of the witnesses."""

    def __init__(self, space: Space, relaxed: Relaxed, steps: Floats, kernel: Ints) -> None:
        self.space, self.kernel, self.centre, self.w = space, kernel, relaxed.centre, relaxed.w
        self.values = self.centre.values(space, self.w)
        slacks = self.centre.slack(self.values, cutoffs_of(steps, len(self.w)).max(axis=0))
        self.bounded = np.isfinite(slacks)
        self.slacks = np.where(self.bounded, slacks, 0)
        rows, halves = space.linear_rows
        self.equality = halves == 0
        self.all_rows = rows / np.where(self.equality, 1, halves)[:, None]
        self.rows, self.equations = self.all_rows[~self.equality], self.all_rows[self.equality]
        self.slopes = self.centre.linear_terms(space, self.w)
        self.bent, self.products = self.w @ self.centre.bend, space.rows @ space.rows.T
        self.average = self.centre.bend @ np.diag(space.moments) @ self.centre.bend
        self.freedom = max(1, len(space) - len(kernel) - len(self.equations))

    def first_weights(self, relaxed: Relaxed) -> Floats:
        """The relaxation's multipliers, whose linear terms cancel, and a little on the others."""
        least = tolerances.RESOLUTION * self.values
        if relaxed.ideal:
            slacks = np.maximum(self.slacks, least)
            tight = self.bounded * self.values / slacks
            quadratic = 0.2 * (tight / max(tight.sum(), 1) + self.bounded / len(tight)) / slacks
        else:
            quadratic = self.bounded * (relaxed.weights + 1e-3 / len(least) / self.values)
            quadratic *= 0.4 / np.max([quadratic @ self.slacks, quadratic @ least, 1e-300])
        return np.append(np.full(len(self.rows), 0.6 / len(self.rows)), quadratic)

    def measured(self, weights: Floats) -> _Trial | None:
        space, u, size = self.space, self.space.rows, len(self.space)
        linear, quadratic = np.split(weights, [len(self.rows)])
        images = u @ (quadratic[0] * self.average + (self.bent.T * quadratic[1:]) @ self.bent)
        gram = (self.rows.T * linear) @ self.rows
        gram += _EQUALITY_WEIGHT * self.equations.T @ self.equations
        start = space.offset - self.centre.difference
        pull = gram[:size, size] + ((images @ start) * u).sum(axis=1)
        pull += quadratic @ self.slopes[:, :size] / 2
        gram = gram[:size, :size] + self.products * (images @ u.T)
        gram += np.diag(1e-14 * gram.diagonal())  # keeps the inverse finite
        inverse = np.linalg.inv(gram)
        middle = np.append(-inverse @ pull, 1)

        # What each constraint has left at the middle, and its mean rise towards the surface.
        off, entries = start + (u.T * middle[:size]) @ u, self.rows @ middle
        used = self.slopes @ middle + self._squares(off @ off)
        left = np.append(1 - entries**2, self.slacks - used)
        room = left @ weights - _EQUALITY_WEIGHT * ((self.equations @ middle) ** 2).sum()
        if not room > 0:
            return None
        spread, volume = inverse, self.freedom * np.log(room) - np.linalg.slogdet(gram)[1]
        volume += len(self.equations) * np.log(room)
        if len(self.kernel):
            within = self.kernel @ gram @ self.kernel.T
            spread = inverse - self.kernel.T @ np.linalg.solve(within, self.kernel)
            volume += np.linalg.slogdet(within)[1]
        own = ((self.rows[:, :size] @ spread) * self.rows[:, :size]).sum(axis=1)
        rises = np.append(own, self._squares(u.T @ (self.products * spread) @ u))
        rises = np.maximum(rises, 0) * room / self.freedom

        # The volume is least where the two agree. Without gradients at the middle, Newton's step
        # with this diagonal is the multiplicative update for D-optimal designs.
        ease = weights / np.maximum(np.maximum(left, rises / 2), 1e-300)
        lowest = _STEEPEST_FALL * weights
        lowest[: len(linear)] = np.maximum(
            lowest[: len(linear)], _LEAST_WEIGHT * room / len(linear)
        )
        change = np.maximum(ease * (rises - left), lowest - weights)
        if middle[:size].any():
            gradients = np.vstack([2 * self.rows[:, :size] * entries[:, None], self._pulls(off)])
            change = _coupled(gradients, gram, ease, rises - left, lowest - weights)
        return _Trial(weights / room, float(volume), change / room)

    def _squares(self, squared: Floats) -> Floats:
        """tr(ZSZ·squared) for I and each witness."""
        average = (self.average * squared).sum()
        return np.append(average, ((self.bent @ squared) * self.bent).sum(axis=1))

    def _pulls(self, off: Floats) -> Floats:
        """The gradients of the quadratic bounds where Δ is `off`."""
        u = self.space.rows
        average = ((u @ off @ self.average) * u).sum(axis=1)
        witnesses = (self.bent @ u.T) * (self.bent @ off @ u.T)
        return self.slopes[:, :-1] + 2 * np.vstack([average, witnesses])

    def ellipsoid(self, weights: Floats) -> Ellipsoid:
        linear, quadratic = np.full(len(self.all_rows), _EQUALITY_WEIGHT), weights[len(self.rows) :]
        linear[~self.equality] = weights[: len(self.rows)]
        rows = self.all_rows * np.sqrt(linear)[:, None]
        bounds = np.where(self.equality, 0, np.sqrt(linear))
        box = Ellipsoid(rows, bounds, self.centre, self.w, self.values, quadratic, self.slacks)
        return box.tilted(self.space, 1.0)


def _coupled(
    gradients: Floats, gram: Floats, ease: Floats, wanted: Floats, lowest: Floats
) -> Floats:
    """Newton's step for the weights, which also move the middle. None falls below `lowest`."""
    held = np.zeros(len(ease), dtype=bool)
    for _ in range(4):
        alone, free = np.where(held, lowest, ease * wanted), ease * ~held
        move = np.linalg.solve(2 * gram + (gradients.T * free) @ gradients, alone @ gradients)
        change = alone - free * (gradients @ move)
        if not (change < lowest).any():
            break
        held |= change < lowest
    return np.asarray(np.maximum(change, lowest))
