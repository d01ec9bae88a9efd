"""One ellipsoid's search: its size estimated, its tree split into lanes, and those run."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bilevel_exact.arrays import Floats, Ints
from bilevel_exact.exact.lattice import layout
from bilevel_exact.exact.lattice.kernels import LEAF_NODES, expand, explore
from bilevel_exact.exact.lattice.layout import FOUND, NODES, UNLIMITED, Lane, Tree
from bilevel_exact.exact.search import Search
from bilevel_exact.geometry.ellipsoid import box_ellipsoid, enclose
from bilevel_exact.geometry.reduction import Basis, reduce
from bilevel_exact.geometry.relaxation import Relaxed
from bilevel_exact.geometry.space import Space

NODE_SECONDS = 2.5e-8
_OFFER_NODES = 8_000  # what a true evaluation costs
_SLICE = 400_000  # nodes for each lane between looks at the clock and at the archive


@dataclass(frozen=True)
class Rules:
    """The sound shortcuts, which the tests switch off one by one."""

    holder: bool = True
    symmetry: bool = True
    screen: bool = True
    kernel: bool = True
    sharing: bool = True


class Listing:
    """The lattice points in one ellipsoid, which holds every design in `steps`."""

    def __init__(
        self,
        search: Search,
        space: Space,
        allocation: Callable[[Ints], Ints],
        basis: Basis,
        steps: Floats,
        shrink: float,
        rules: Rules,
        relaxed: Relaxed | None = None,
    ) -> None:
        self.search, self.space, self.allocation = search, space, allocation
        self.steps, self.shrink, self.rules = steps, shrink, rules
        self.relaxed = relaxed or search.relaxed(steps)
        self.ellipsoid = enclose(space, self.relaxed, steps, basis.kernel)
        self.basis, self.nodes, self.spent = basis, np.inf, 0
        self.improve(building_seconds(len(space)) / 4)

    def improve(self, seconds: float) -> None:
        """Spend about `seconds` on a better basis, and estimate the tree's `nodes` again."""
        self.basis = reduce(self.basis, self.ellipsoid.rows, seconds, self.search.clock)
        symmetric = self.space.symmetric and self.rules.symmetry
        rest = self.ellipsoid.rest(self.steps)
        self.tree = layout.build_tree(self.ellipsoid, self.basis, rest, symmetric)
        self.nodes = self._estimate(self.tree, len(self.space), self.basis.kernel_size)

    def exhaust(self, budget: float) -> bool:
        """Search the whole tree, and close the steps if that takes at most `budget` nodes."""
        finished = self._run(1.0, 1.0, UNLIMITED, self.nodes, budget)
        if finished:
            self.search.close(self.steps, self.shrink)
        return finished

    def hunt(self, budget: float) -> None:
        """Search the likeliest part of the tree that `budget` nodes can cover. Proves nothing."""
        size, bottom = len(self.space), self.basis.kernel_size
        rest = self.ellipsoid.rest(self.steps)
        low, high = -4.0, 3.0
        for _ in range(5):
            leeway = (low + high) / 2
            layout.set_radii(self.tree, rest, _profile(size, bottom, leeway))
            affordable = self._estimate(self.tree, size, bottom) <= budget
            low, high = (leeway, high) if affordable else (low, leeway)
        lower = np.append(_profile(size, 0, 0.5)[:bottom], np.ones(size - bottom))
        patience = int(max(3000, budget / 200))
        self._run(_profile(size, bottom, high), lower, patience, budget, budget)

    def _run(
        self,
        upper_profile: Floats | float,
        lower_profile: Floats | float,
        patience: int,
        expected: float,
        budget: float,
    ) -> bool:
        search, archive, upper = self.search, self.search.archive, self.tree
        lower = upper
        if self.basis.kernel_size:
            lower = layout.build_tree(box_ellipsoid(self.space), self.basis, 0.0, symmetric=False)
            layout.set_radii(lower, 0.0, lower_profile)
        if not self.rules.holder:
            upper, lower = (tree._replace(margin=np.inf) for tree in (upper, lower))
        leaves = layout.build_leaves(self.space, self.basis, archive.witnesses, self.steps)
        even = self.relaxed.ideal and self.space.shares[0] == self.space.shares[1]
        leaves = leaves._replace(patience=patience, screen=bool(self.rules.screen and even))
        layout.set_radii(self.tree, self.ellipsoid.rest(self.steps), upper_profile)
        # The number of lanes does not depend on the threads, so neither does what is found.
        count = 1 if expected < 2e5 else 8 if expected < 1e8 else 64
        tasks, top = self._split(upper, 1 if count == 1 else 64 * count)
        lanes = [
            (layout.new_lane(upper, lower, leaves), np.ascontiguousarray(tasks[k::count]))
            for k in range(min(count, len(tasks)))
        ]
        changed, turn = True, 2_000

        def advance(work: tuple[Lane, Floats]) -> bool:
            return explore(upper, lower, leaves, *work, top, turn)

        while lanes:
            if changed:
                steps = np.ascontiguousarray(search.remaining(self.steps, self.shrink))
                if not len(steps):
                    return True
                layout.set_radii(self.tree, self.ellipsoid.rest(steps), upper_profile)
                w, floors = archive.witnesses
                leaves = leaves._replace(steps=steps, witnesses=w, floors=floors)
            if self.spent >= budget or search.clock.stopped:
                return False
            turn = int(
                min(4 * turn, _SLICE * 8 / max(8, len(lanes)), (budget - self.spent) / len(lanes))
                + 1
            )
            self.spent -= sum(_nodes(lane) for lane, _ in lanes)
            finished = search.run_all(advance, lanes)
            self.spent += sum(_nodes(lane) for lane, _ in lanes)
            offers = self._collect([lane for lane, _ in lanes])
            if offers is None:
                return False
            self.spent, changed = self.spent + _OFFER_NODES * offers, offers > 0
            lanes = [work for work, done in zip(lanes, finished, strict=True) if not done]
            search.tick()
        return True

    def _collect(self, lanes: list[Lane]) -> int | None:
        """Offer the lanes' designs to the archive. None if the clock cut that short."""
        found = [
            (*lane.values[k], lane.designs[k])
            for lane in lanes
            for k in range(lane.counters[FOUND])
        ]
        archive, offers = self.search.archive, 0
        for average, worst, d in sorted(found, key=lambda entry: entry[0] * entry[1]):
            if not archive.matches(average * (1 + self.shrink), worst * (1 + self.shrink)):
                if offers and self.search.clock.stopped:
                    return None
                archive.offer(self.allocation(d.astype(np.int64)))
                offers += 1
        for lane in lanes:
            lane.counters[FOUND] = 0
        return offers

    def _split(self, tree: Tree, wanted: int) -> tuple[Floats, int]:
        """All the nodes of the first level that has the `wanted` number, and that level."""
        tasks, top, walk = layout.root_of(tree), len(self.space), layout.new_walk(tree)
        while 0 < len(tasks) < wanted and top > self.basis.kernel_size + 1:
            children = np.empty((8 * wanted, tasks.shape[1]))
            count = expand(tree, walk, tasks, top, top - 1, children, _SLICE)
            if not 0 <= count <= len(children):
                break
            tasks, top = children[:count], top - 1
        return tasks, top

    @staticmethod
    def _estimate(tree: Tree, top: int, bottom: int) -> float:
        """The number of nodes, from a sample that is carried down level by level."""
        tasks, walk = layout.root_of(tree), layout.new_walk(tree)
        weight, total, stride = 1.0, 0.0, 1
        while len(tasks) and top > bottom:
            level = max(bottom, top - stride)
            children = np.empty((96 if total < 1e7 else 256, tasks.shape[1]))
            walk.counters[NODES] = 0
            count = expand(tree, walk, tasks, top, level, children, _SLICE)
            if count < 0:
                return np.inf
            total += weight * walk.counters[NODES]
            stride = 3 if walk.counters[NODES] < len(tasks) * 2.2**stride * 1.5 else 1
            tasks, top = children[:count], level
            weight *= max(1, count / len(children))
        return total + LEAF_NODES * weight * len(tasks)


def building_seconds(size: int) -> float:
    """What a listing costs before its search starts."""
    return 4e-3 + 6e-8 * size**3


def _nodes(lane: Lane) -> int:
    return int(lane.upper.counters[NODES] + lane.lower.counters[NODES])


def _profile(size: int, bottom: int, leeway: float) -> Floats:
    """The share of the squared radius that a random point has used at each level.

    That is its mean plus `leeway` standard deviations.
    """
    depth = size - bottom
    used = np.minimum((size - np.arange(size)) / depth, 1)
    spread = np.sqrt(2 * used * (1 - used) / depth)
    return np.minimum(np.maximum(used + leeway * spread + 1.5 / depth, used / 4), 1)
