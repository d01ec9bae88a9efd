"""Inequalities that a rejected design breaks, and every design of some steps meets."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bilevel_exact import tolerances
from bilevel_exact.arrays import Bools, Floats, Ints
from bilevel_exact.geometry.bounds import Centre
from bilevel_exact.geometry.patterns import Patterns
from bilevel_exact.geometry.space import Space
from bilevel_exact.problem.instance import Instance

_BISECTIONS = 8
# A subject with less than this part in a direction is guessed to have none. The guess is checked.
_NO_PART = 1e-20


class Cut(NamedTuple):
    """A tangent plane of I, or of one subject's variance: row @ (d, 1) is below the criterion."""

    criterion: str
    row: Floats


def tangents(space: Space, centre: Centre, d: Ints, w: Floats, limits: Floats) -> list[Cut]:
    """Of I and of the variance at w, at d, or where the way there from the centre leaves the steps.

    `limits` has a row for each step. The variances are convex in E, so a tangent anywhere is valid,
    and one on the way is deeper.
    """
    lowest, limits = limits.min(axis=0), limits.max(axis=0)
    way = space.difference(d) - centre.difference

    def at(part: float) -> tuple[Centre, Floats]:
        point = Centre.near(space, centre.difference + part * way)
        return point, point.values(space, w[None])

    low, high = 0.0, 1.0
    point, values = at(high)
    for _ in range(_BISECTIONS if (values > limits).any() else 0):
        middle = (low + high) / 2
        if ((trial := at(middle))[1] > limits).any():
            high, (point, values) = middle, trial
        else:
            low = middle
    rows = point.linear_terms(space, w[None])
    rows[:, -1] += values
    needed = values > (limits if (values > limits).any() else lowest)
    return [Cut(name, row) for name, row, wanted in zip("IG", rows, needed, strict=True) if wanted]


def deciding_patterns(space: Space, d: Ints, w: Floats, cutoff: float) -> Bools:
    """Patterns such that every design that agrees with d on them has G above `cutoff`.

    The others, however they move, cannot bring the tangent of the variance at w down to it. If a
    model fits each level on its own, that level alone decides G, and designs tie in thousands.
    With no such argument, all patterns are deciding.
    """
    deciding, difference = np.ones(len(d), dtype=bool), space.difference(d)
    if 1 - np.abs(np.linalg.eigvalsh(difference)).max() > tolerances.WELL_CONDITIONED:
        point = Centre.near(space, difference)
        # With the sizes left free, patterns that play no part at w get no slope.
        row = point.linear_terms(replace(space, total=None), w[None])[1]
        value = point.values(space, w[None])[1] + row @ np.append(d, 1)
        room = value - cutoff * (1 + tolerances.MIP_RESOLUTION / 2)
        falls = np.abs(row[:-1]) * 2 * space.counts
        order = np.argsort(falls)
        deciding[order] = np.cumsum(falls[order]) >= room
    return deciding


def missing_subjects(instance: Instance, patterns: Patterns, x: Ints) -> list[Floats]:
    """For each singular arm of x, a row on (d, 1) that is at least 1 at every regular design.

    Some subjects, the arm's own among them, do not span the model, as is checked in integers.
    So the arm needs one of the others.
    """
    whitening, rows = instance.whitening, []
    for arm in (-1, 1):
        members = x == arm
        if whitening.spans(members):
            continue
        lacking = np.linalg.svd(whitening.rows * members[:, None], full_matrices=False)[2][-1]
        useless = members | ((whitening.rows @ lacking) ** 2 < _NO_PART)
        useless = members if whitening.spans(useless) else useless
        free = patterns.pattern >= 0
        helpful = np.bincount(patterns.pattern[free], useless[free], len(patterns)) == 0
        rows.append(np.append(arm * helpful, patterns.counts @ helpful) / 2)
    return rows
