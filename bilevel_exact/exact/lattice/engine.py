"""Which steps share an ellipsoid, and whether to prove them now or only to hunt in them."""

from functools import partial

import numpy as np

from bilevel_exact import tolerances
from bilevel_exact.arrays import Floats, Ints
from bilevel_exact.exact.lattice.listing import NODE_SECONDS, Listing, Rules, building_seconds
from bilevel_exact.exact.relaxing import Planes
from bilevel_exact.exact.search import Search
from bilevel_exact.geometry.patterns import patterns_of
from bilevel_exact.geometry.reduction import MAX_PATTERNS, Basis, kernel_first

_NEIGHBOURHOOD = 44
_OUT_OF_REACH = 50  # times a round's effort


class LatticeEngine:
    resolution = tolerances.RESOLUTION
    first_effort = 0.02
    warm_effort = 0.003

    def __init__(self, search: Search, rules: Rules | None = None) -> None:
        self.search, self.rules = search, rules or Rules()
        self.patterns = patterns_of(search.instance)
        self.space = search.relaxation.space
        self._basis: Basis | None = None
        self._spent = 0.0
        self._planes = Planes(search)

    def solve(self, steps: Floats, shrink: float, effort: float, hunt: bool) -> float:
        size, self._spent = len(self.space), 0.0
        if size > _NEIGHBOURHOOD * 2 and hunt:
            self._hunt_nearby(steps, shrink, effort / (1 if size > MAX_PATTERNS else 4))
            steps = self.search.remaining(steps, shrink)
        if size > MAX_PATTERNS and hunt:
            self._planes.close_below(steps, self.search.clock.within(effort))
        if size > MAX_PATTERNS or effort < building_seconds(size) or not len(steps):
            return self._spent
        budget = effort / NODE_SECONDS
        # A final proof gets more than a hunt, since its work is never done again.
        proof_budget = budget * (6 if hunt else 2)
        listings: list[Listing] = []
        for whole in self._plan(steps, shrink, effort):
            listings += self._singly(whole, proof_budget)
        for listing in sorted(listings, key=lambda listing: listing.nodes):
            if self.search.clock.stopped:
                break
            if listing.nodes <= proof_budget:
                if listing.nodes * NODE_SECONDS > 20 * building_seconds(size):
                    listing.improve(listing.nodes * NODE_SECONDS / 20)
                listing.exhaust(max(2 * proof_budget, 8 * listing.nodes))
                proof_budget -= listing.spent / 2
            elif hunt:
                listing.hunt(budget / len(listings))
            self._spent += listing.spent * NODE_SECONDS
        return self._spent

    def _listing(self, steps: Floats, shrink: float, basis: Basis) -> Listing:
        self._spent += building_seconds(len(self.space))
        allocation = self.patterns.allocation
        return Listing(self.search, self.space, allocation, basis, steps, shrink, self.rules)

    def _plan(self, steps: Floats, shrink: float, effort: float) -> list[Listing]:
        """Start with one ellipsoid for all steps; halve the costliest group while that pays."""
        if self._basis is None:
            clock = self.search.clock
            self._basis = (
                kernel_first(self.space, clock) if self.rules.kernel else Basis.unit(self.space)
            )
        if not self.rules.sharing:
            return [self._listing(step[None], shrink, self._basis) for step in steps]
        cost = building_seconds(len(self.space))
        whole = self._listing(steps, shrink, self._basis)
        undecided, settled, self._basis = [whole], [], whole.basis
        # The least I is cheap to prove alone, and until it is proven it sets the front's gap.
        out_of_reach = whole.nodes * NODE_SECONDS > _OUT_OF_REACH * effort
        if out_of_reach and len(steps) > 1 and np.isinf(steps[0, 1]) and effort > 2 * cost:
            settled, undecided = (
                [self._listing(part, shrink, whole.basis)] for part in (steps[:1], steps[1:])
            )
            effort -= 2 * cost
        while undecided and effort > 2 * cost and not self.search.clock.stopped:
            whole = max(undecided, key=lambda listing: listing.nodes)
            undecided.remove(whole)
            if len(whole.steps) > 1 and whole.nodes * NODE_SECONDS > 4 * cost:
                halves = [self._listing(part, shrink, whole.basis) for part in _halves(whole.steps)]
                effort -= 2 * cost
                if sum(half.nodes for half in halves) <= whole.nodes:
                    undecided += halves
                    continue
            settled.append(whole)
        return settled + undecided

    def _singly(self, whole: Listing, budget: float) -> list[Listing]:
        """An ellipsoid for each step, if together they beat the shared one and fit `budget`.

        Halving can miss this: one step of another shape makes every group that holds it costly.
        """
        most = min(whole.nodes, budget)
        building = len(whole.steps) * building_seconds(len(self.space))
        if len(whole.steps) == 1 or most * NODE_SECONDS < 4 * building:
            return [whole]
        singles: list[Listing] = []
        for step in whole.steps:
            singles.append(self._listing(step[None], whole.shrink, whole.basis))
            if sum(single.nodes for single in singles) > most or self.search.clock.stopped:
                return [whole]
        return singles

    def _hunt_nearby(self, steps: Floats, shrink: float, effort: float) -> None:
        """Free a few patterns of a good design at a time, and hunt in that smaller lattice."""
        search, cost = self.search, 3 * building_seconds(_NEIGHBOURHOOD)
        nodes = np.sqrt(effort * cost) / NODE_SECONDS
        for _ in range(int(effort / (cost + nodes * NODE_SECONDS))):
            steps = search.remaining(steps, shrink)
            if search.clock.stopped or not len(steps) or not search.archive.points:
                return
            step = steps[search.rng.integers(len(steps))]
            nearest = (search.archive.values / step).max(axis=1).argmin()
            d = self.patterns.merge(search.archive.points[nearest].allocation)
            free = search.rng.permutation(len(d)) < _NEIGHBOURHOOD
            space = self.space.around(d, free)
            allocation = partial(self._completed, d, free)
            basis = Basis.unit(space)
            Listing(search, space, allocation, basis, step[None], shrink, self.rules).hunt(nodes)

    def _completed(self, d: Ints, free: np.ndarray, part: Ints) -> Ints:
        d = d.copy()
        d[free] = part
        return self.patterns.allocation(d)


def _halves(steps: Floats) -> list[Floats]:
    return np.array_split(steps, 2)
