"""Plain randomisation: every allocation that meets the constraints is equally likely."""

import math
from functools import cache

import numpy as np

from bilevel_exact.arrays import Floats, Ints
from bilevel_exact.problem.constraints import Constraints


@cache
def log_binomials(count: int) -> Floats:
    """The logarithm of the number of ways to choose 0, 1, ... of so many subjects."""
    factorials = np.array([math.lgamma(k + 1) for k in range(count + 1)])
    return factorials[-1] - factorials - factorials[::-1]


def dealt(pinned: Ints, group: Ints, wanted: Ints, rng: np.random.Generator) -> np.ndarray:
    """For each row of `wanted`, so many random free subjects of each group are put in arm 1."""
    free = np.flatnonzero(pinned == 0)
    groups = np.sort(group[free])
    order = free[np.argsort(group[free] + rng.random((len(wanted), len(free))) / 2, axis=1)]
    rank = np.arange(len(free)) - np.searchsorted(groups, groups)
    designs = np.tile(pinned.astype(np.int8), (len(wanted), 1))
    signs = np.where(rank < wanted[:, groups], np.int8(1), np.int8(-1))
    np.put_along_axis(designs, order, signs, axis=1)
    return designs


class PlainRandomisation:
    """Each stratum's number in arm 1 is drawn by how many whole allocations have it."""

    def __init__(self, constraints: Constraints) -> None:
        self._constraints = c = constraints
        self._least = (c.low - c.pinned_sums + c.free_counts) // 2
        spans = ((c.high - c.low) // 2).tolist()
        self._ways = [
            log_binomials(count)[least : least + span + 1]
            for count, least, span in zip(c.free_counts.tolist(), self._least, spans, strict=True)
        ]
        # _onward[s][t]: the ways to fill the strata from s on, if those before took t more
        # subjects than their least. Like _ways, they are logarithms.
        totals = c.low.sum() + 2 * np.arange(sum(spans) + 1)
        self._onward = [np.where((c.total_low <= totals) & (totals <= c.total_high), 0.0, -np.inf)]
        for ways in reversed(self._ways):
            windows = np.lib.stride_tricks.sliding_window_view(self._onward[-1], len(ways))
            self._onward.append(np.logaddexp.reduce(windows + ways, axis=1))
        self._onward.reverse()
        self.log_count = float(self._onward[0][0])

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        wanted, taken = np.tile(self._least, (count, 1)), np.zeros(count, dtype=np.int64)
        for s, ways in enumerate(self._ways):
            if len(ways) > 1:
                odds = ways + self._onward[s + 1][taken[:, None] + np.arange(len(ways))]
                more = (odds + rng.gumbel(size=odds.shape)).argmax(axis=1)  # drawn by these odds
                wanted[:, s] += more
                taken += more
        return dealt(self._constraints.pinned, self._constraints.stratum, wanted, rng)
