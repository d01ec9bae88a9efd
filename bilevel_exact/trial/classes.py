"""Designs up to what the criteria cannot see: the order of equal subjects, and the mirror image."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bilevel_exact.arrays import Floats, Ints
from bilevel_exact.geometry.patterns import Patterns
from bilevel_exact.trial.plain import dealt, log_binomials

_COUNTABLE = math.log(1e15)
_BLOCK = 2**20  # cells of designs


class Valued(NamedTuple):
    rows: np.ndarray
    values: Floats  # I and G


class Pool:
    """Distinct rows in the order met. With `mirrors`, a row stands for its negative too."""

    def __init__(self, mirrors: bool) -> None:
        self.mirrors = mirrors
        self._seen: set[bytes] = set()
        self._parts: list[Valued] = []

    def __len__(self) -> int:
        return len(self._seen)

    def add(self, rows: np.ndarray, values: Floats) -> np.ndarray:
        """The new ones among these rows."""
        rows = rows.astype(np.int8 if np.abs(rows).max(initial=0) < 2 else np.int16)
        if self.mirrors:
            leading = rows[np.arange(len(rows)), (rows != 0).argmax(axis=1)]
            rows = rows * np.sign(leading)[:, None]
        new = []
        for k, row in enumerate(rows.astype(np.int16)):
            if (name := row.tobytes()) not in self._seen:
                self._seen.add(name)
                new.append(k)
        self._parts.append(Valued(rows[new], values[new]))
        return rows[new]

    def first(self, count: int | None = None) -> Valued:
        return Valued(*(np.concatenate(part)[:count] for part in zip(*self._parts, strict=True)))


def distinct(
    draw: Callable[[], Valued], count: int, mirrors: bool, stopped: Callable[[], bool]
) -> Valued:
    """The first `count` different designs that are drawn, each with its mirror if that counts.

    If every draw is uniform, then so is this set among the sets of its size.
    """
    pool, wanted = Pool(mirrors), count // (1 + mirrors)
    pool.add(*draw())
    while len(pool) < wanted and not stopped():
        pool.add(*draw())
    rows, values = pool.first(wanted)
    return (
        Valued(np.vstack([rows, -rows]), np.vstack([values] * 2))
        if mirrors
        else Valued(rows, values)
    )


class Classes:
    """A class is a design d of the patterns, with -d where the arms can be exchanged."""

    def __init__(self, patterns: Patterns) -> None:
        self.patterns, self.mirrors = patterns, patterns.constraints.symmetric
        self._shared = np.flatnonzero(patterns.counts > 1)
        self._free = np.flatnonzero(patterns.pattern >= 0)
        self._free = self._free[np.argsort(patterns.pattern[self._free], kind="stable")]
        self._owner = patterns.pattern[self._free]
        self._starts = np.searchsorted(self._owner, np.arange(len(patterns)))

    def of(self, designs: np.ndarray) -> Ints:
        return np.add.reduceat(designs[:, self._free].astype(np.int64), self._starts, axis=1)

    def examples(self, d: np.ndarray) -> np.ndarray:
        """One allocation of each class."""
        rank = np.arange(len(self._free)) - self._starts[self._owner]
        designs = np.tile(self.patterns.pinned.astype(np.int8), (len(d), 1))
        designs[:, self._free] = np.where(rank < self._in_arm(d)[:, self._owner], 1, -1)
        return designs

    def _in_arm(self, d: np.ndarray) -> np.ndarray:
        return (d + self.patterns.counts.astype(np.int16)) // 2

    def log_sizes(self, d: np.ndarray) -> Floats:
        """The logarithm of each class's number of allocations."""
        sizes, wanted = np.where(self.mirrors & d.any(axis=1), math.log(2), 0.0), self._in_arm(d)
        for t in self._shared:
            sizes = sizes + log_binomials(int(self.patterns.counts[t]))[wanted[:, t]]
        return sizes

    def count(self, d: np.ndarray) -> int | None:
        """The number of allocations in these classes; None if it is over 1e15."""
        if np.logaddexp.reduce(self.log_sizes(d), initial=-np.inf) > _COUNTABLE:
            return None
        sizes, wanted = 1 + (self.mirrors & d.any(axis=1)).astype(np.int64), self._in_arm(d)
        for t in self._shared:
            chosen, which = np.unique(wanted[:, t], return_inverse=True)
            ways = [math.comb(int(self.patterns.counts[t]), int(k)) for k in chosen]
            sizes *= np.array(ways, dtype=np.int64)[which]
        return int(sizes.sum())

    def every(self, classes: Valued) -> Valued:
        """All their allocations."""
        d, values = classes
        if self.mirrors:
            other = d.any(axis=1)
            d, values = np.vstack([d, -d[other]]), np.vstack([values, values[other]])
        designs, source, wanted = self.examples(d), np.arange(len(d)), self._in_arm(d)
        for t in self._shared:
            members, parts = np.flatnonzero(self.patterns.pattern == t), []
            for k in np.unique(wanted[:, t]):
                orders = _orderings(len(members), int(k))
                rows = np.flatnonzero(wanted[source, t] == k)
                copies = np.repeat(designs[rows], len(orders), axis=0)
                copies[:, members] = np.tile(orders, (len(rows), 1))
                parts.append((copies, np.repeat(source[rows], len(orders))))
            designs, source = map(np.concatenate, zip(*parts, strict=True))
        return Valued(designs, values[source])

    def some(self, classes: Valued, logs: Floats, count: int, rng: np.random.Generator) -> Valued:
        """`count` of their allocations, if they have more: a class by its odds, in any order."""
        odds = np.exp(logs - logs.max())
        size = min(count, _BLOCK // len(self.patterns.pinned))

        def draw() -> Valued:
            k = rng.choice(len(odds), size, p=odds / odds.sum())
            wanted = self._in_arm(classes.rows[k])
            designs = dealt(self.patterns.pinned, self.patterns.pattern, wanted, rng)
            return Valued(designs, classes.values[k])

        return distinct(draw, count, self.mirrors, lambda: False)


def _orderings(count: int, chosen: int) -> np.ndarray:
    places = np.array(list(itertools.combinations(range(count), chosen)), dtype=np.int64)
    orders = np.full((len(places), count), -1, dtype=np.int8)
    np.put_along_axis(orders, places, 1, axis=1)
    return orders
