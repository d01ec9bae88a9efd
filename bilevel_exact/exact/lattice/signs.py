"""Steps by branch and bound over the subjects' signs, for more moments than subjects.

There the lattice has no short vectors to offer, while the semidefinite bound sees most of how far
every design stays from the centre.
"""

from dataclasses import dataclass

import numpy as np

from bilevel_exact.arrays import Floats, Ints
from bilevel_exact.clock import Clock
from bilevel_exact.exact.lattice.sign_bound import SignBound
from bilevel_exact.exact.search import Search
from bilevel_exact.fronts import staircase
from bilevel_exact.problem.signs import kernel, tree
from bilevel_exact.problem.signs.kernel import NODES, WORK, Lane

MAX_SIGNS = 400  # in a tree: a lane takes 90 bytes for each pair of them
MAX_ROOT_SIGNS = 1000  # for the root alone, whose proof is cubic in them
_LANES = 12  # whatever the threads, since they are also the sample that measures progress
_BUFFER = 128  # leaves
_WORK_SECONDS = 6e-10
_SLICE_SECONDS = 0.1  # between looks at the clock and at the archive
# Added to each arm's shares in the test of a leaf. It is far above their rounding, so the test
# understates every variance, and a design that is nearly singular is left to the archive.
_RIDGE = 1e-9


def sign_count(search: Search) -> int:
    return int(search.relaxation.space.counts.sum())


def close_by_root(search: Search, steps: Floats, clock: Clock) -> None:
    """Close as much of each step as a root's bound can: that for I alone, or for the widest gap."""
    steps = steps[np.isfinite(steps).any(axis=1)]
    if not len(steps) or not 0 < sign_count(search) <= MAX_ROOT_SIGNS:
        return
    aim, untried = np.array([[steps.min(), np.inf]]), np.isfinite(steps[:, 1])
    while not clock.stopped:
        search.proof.close(SignBound(search, aim, clock, root_only=True).closed_by_root(steps))
        closed = (search.proof.boxes[None] / np.minimum(steps, 1e300)[:, None]).min(2).max(1)
        if not untried[k := closed.argmin()] or closed[k] >= 1:
            return
        aim, untried[k] = steps[[k]], False


@dataclass(eq=False)
class _Part:
    lane: Lane
    share: float  # of the tree, that is the lane's to search

    @property
    def left(self) -> float:
        return max(0.0, self.share - float(self.lane.share[0]))


class SignSearch:
    """One tree, which holds every design in `steps`. It can be paused for any length of time."""

    def __init__(self, search: Search, steps: Floats, shrink: float) -> None:
        self.search, self.steps, self.shrink = search, steps, shrink
        self.bound = SignBound(search, steps, search.clock.within(10 * _SLICE_SECONDS))
        root = tree.new_lane(self.bound.signs, self.bound.vectors, _BUFFER, greedy=False)
        self._parts = [_Part(root, 1.0)]
        self._leaves = np.empty((0, search.instance.n), dtype=np.int64)  # yet to be offered
        self._turn = 10.0 * len(root.pulls) ** 2
        self.nodes, self._work, self._seconds = 0, 0, 0.0

    @property
    def remaining_seconds(self) -> float:
        """Each lane's work so far, scaled to the share that it has left."""
        known = [part for part in self._parts if part.lane.share[0] > 0]
        if not self._parts:
            return 0.0
        if not (measured := sum(part.left for part in known)):
            return np.inf
        work = sum(part.left * part.lane.counters[WORK] / part.lane.share[0] for part in known)
        work *= sum(part.left for part in self._parts) / measured
        return float(work * self._seconds / self._work)

    def advance(self, seconds: float) -> bool:
        """Search for about `seconds`. True once the tree is exhausted and the steps are closed."""
        search, clock = self.search, self.search.clock.within(seconds)
        while len(steps := search.remaining(self.steps, self.shrink)):
            if not self._parts and not len(self._leaves) and not search.failure:
                search.close(self.steps, self.shrink)
                break
            if search.stopped:
                return False
            start = clock.elapsed
            if not len(self._leaves):
                self._walk(steps, min(clock.remaining, _SLICE_SECONDS))
            self._offer()
            self._seconds += clock.elapsed - start
            search.tick()
            if clock.stopped and (self._parts or len(self._leaves)):
                return False
        return True

    def _walk(self, steps: Floats, seconds: float) -> None:
        lanes, radius = [part.lane for part in self._parts], self.bound.radius(steps)
        most = seconds / _WORK_SECONDS * min(1, self.search.threads / len(lanes))
        self._turn = min(2 * self._turn, _SLICE_SECONDS / _WORK_SECONDS)
        turn, before = int(min(self._turn, most)) + 1, _counters(lanes)
        finished = self.search.run_all(lambda lane: kernel.walk(lane, radius, turn), lanes)
        done = _counters(lanes) - before
        self.nodes, self._work = self.nodes + int(done[NODES]), self._work + int(done[WORK])
        leaves = np.vstack([tree.take_leaves(lane) for lane in lanes])
        self._leaves = self.bound.allocations(leaves)
        self._parts = [part for part, ended in zip(self._parts, finished, strict=True) if not ended]
        self._share_out()

    def _share_out(self) -> None:
        """Split the largest branches off, into lanes of about equal shares."""
        wanted = max(_LANES, self.search.threads)
        while 0 < len(self._parts) < wanted:
            giver = max(self._parts, key=lambda part: tree.largest_branch(part.lane))
            share, left = tree.largest_branch(giver.lane), sum(part.left for part in self._parts)
            if share == 0 or share < left / (2 * wanted):
                return
            giver.share -= share
            self._parts.append(_Part(tree.split(giver.lane), share))

    def _offer(self) -> None:
        """Offer the archive each leaf that may lie in the steps, unless the clock stops first."""
        if not len(self._leaves):
            return
        search, values = self.search, _lower_values(self.search, self._leaves)
        while (
            hopeful := staircase.inside(values, search.remaining(self.steps, self.shrink))
        ).any():
            values, self._leaves = values[hopeful], self._leaves[hopeful]
            if search.stopped:
                return
            best = values.prod(axis=1).argmin()
            search.archive.offer(self._leaves[best])
            values[best] = np.inf
        self._leaves = self._leaves[:0]


def _counters(lanes: list[Lane]) -> Ints:
    return np.asarray(np.sum([lane.counters for lane in lanes], axis=0))


def _lower_values(search: Search, x: Ints) -> Floats:
    """Bounds from below on the I and G of each allocation."""
    whitening, w = search.instance.whitening, search.archive.witnesses.w
    sizes, axes = np.linalg.eigh(((x > 0)[:, None] * whitening.rows.T) @ whitening.rows)
    first, second = whitening.shares**2
    scales = first / (1 - sizes + _RIDGE) + second / (sizes + _RIDGE)
    average = ((whitening.moments @ axes**2) * scales).sum(axis=1)
    worst = ((w @ axes) ** 2 @ scales[:, :, None]).max(axis=(1, 2))
    return np.column_stack([average, np.maximum(average, worst)])
