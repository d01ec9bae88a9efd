"""The exact test of a constant effect against a set of allocations, and its inversion."""

from typing import NamedTuple

import numpy as np

from bilevel_exact.arrays import Floats, Ints
from bilevel_exact.errors import InputError

# Statistics this close, relative to the outcome's spread, are equal but for rounding. They count
# as ties, which can only raise a p-value.
_TIE = 1e-9
# A design with less than this share of its length outside the covariates' span has no estimate.
_CONFOUNDED = 1e-9
_BLOCK = 2**21


class Inference(NamedTuple):
    estimate: float
    extreme: int  # the designs whose statistic is at least as large
    interval: tuple[float, float]


def infer(designs: np.ndarray, x: Ints, outcome: Floats, terms: Floats, level: float) -> Inference:
    """The statistic is the size of the arm's coefficient in a least-squares fit with `terms`.

    With only an intercept that is the difference of means. The interval spans every effect whose
    p-value is above 1 - `level`.
    """
    basis, sizes, _ = np.linalg.svd(terms / np.linalg.norm(terms, axis=0), full_matrices=False)
    basis = basis[:, sizes > _CONFOUNDED]

    def residual(v: Floats) -> Floats:
        return v - (v @ basis) @ basis.T

    centred = outcome - np.median(outcome)
    spread = float(np.abs(centred).max()) or 1.0
    y, own = residual(centred / spread), residual(x / 2)
    if own @ own < _CONFOUNDED * len(x):
        raise InputError(
            "the arms cannot be told from the covariates: adjust for fewer with --covariates, "
            "or give --unadjusted"
        )
    estimate = float(own @ y / (own @ own))
    # Under the effect estimate + u, this allocation's statistic is |u|, and another's is |r - ub|.
    parts = []
    for block in np.array_split(designs, -(-designs.size // _BLOCK)):
        others = residual(block / 2)
        lengths = (others**2).sum(axis=1)
        usable = lengths >= _CONFOUNDED * len(x)
        parts.append(
            others[usable] @ np.column_stack([y - estimate * own, own]) / lengths[usable, None]
        )
    r, b = np.concatenate(parts).T
    always = len(designs) - len(r)  # a design with no estimate counts against the effect
    extreme = always + int((np.abs(r + estimate * b) >= abs(estimate) - _TIE).sum())
    needed = int(np.floor(round((1 - level) * len(designs), 6))) + 1 - always
    low, high = estimate - _reach(-r, b, needed), estimate + _reach(r, b, needed)
    return Inference(spread * estimate, extreme, (spread * low, spread * high))


def _reach(r: Floats, b: Floats, needed: int) -> float:
    """The greatest u >= 0 at which `needed` designs have |r - ub| >= u.

    Each has that if (1 + b)u <= r or (1 - b)u <= -r: two intervals that share at most u = 0.
    """
    slope, bound = np.append(1 + b, 1 - b), np.append(r, -r)
    slope[np.abs(slope) < _TIE], bound[np.abs(bound) < _TIE] = 0, 0
    ending, starting = (slope > 0) & (bound > 0), (slope < 0) & (bound < 0)
    ends, starts = (np.sort(bound[kind] / slope[kind]) for kind in (ending, starting))
    lasting = int(((slope <= 0) & (bound >= 0)).sum())
    if lasting + len(starts) >= needed:
        return np.inf
    counts = (
        lasting + len(ends) - np.searchsorted(ends, ends) + np.searchsorted(starts, ends, "right")
    )
    return float(ends[counts >= needed].max(initial=0))
