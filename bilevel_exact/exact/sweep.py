"""The ε-constraint sweep over I, whichever engine solves its steps.

Each step of the archive's staircase asks for a design with I < ε and G below the cutoff. The
sweep goes over the open steps in rounds of growing effort. Between attempts at the final proof
it proves shrunken steps, which is what makes the gap fall while time passes.
"""

import numpy as np

from bilevel_exact import tolerances
from bilevel_exact.arrays import Floats
from bilevel_exact.exact.search import Engine, Search
from bilevel_exact.fronts import staircase
from bilevel_exact.fronts.result import unproven
from bilevel_exact.heuristics.annealing import anneal

_GROWTH = 2.0
_SHARES = {"both": (1.0, 0.0, 0.5, 0.1), "I": (1.0, 1.0), "G": (0.0, 0.02)}


class Sweep:
    """Closes steps until the front is proven to `gap`, or the search's clock stops.

    Only the steps inside `window` are looked at, so that others can work on the rest.
    """

    def __init__(
        self,
        search: Search,
        engine: Engine,
        criterion: str,
        gap: float,
        *,
        local_search: bool = True,
        window: Floats = staircase.EVERYTHING,
    ) -> None:
        self.search, self.engine, self.criterion, self.gap = search, engine, criterion, gap
        self.local_search, self.window = local_search, window
        # At its default gap an engine looks as closely as it can, so that fronts are reproducible.
        loose = gap > 100.1 * engine.resolution
        self.shrink = gap - 1.5 * tolerances.ALLOWANCE if loose else min(engine.resolution, gap / 10)
        self._stride = 0.5  # the part of the gap that the next shrunken steps try to remove

    def open_steps(self, gap: float, shrink: float) -> Floats:
        """The steps that are not yet proven to `gap`, shrunk by `shrink`."""
        values = self.search.archive.values
        corners = staircase.steps(values)
        if len(values) and self.criterion != "both":
            # The end itself, and with it the designs that tie with it but are otherwise better.
            axis = "IG".index(self.criterion)
            window = np.full((1, 2), np.inf)
            window[0, axis] = values[:, axis].min() * (1 + tolerances.TIE)
            if not unproven(corners[[-axis]], self.search.proof, gap)[0]:
                return corners[:0]
            corners = staircase.intersect(corners, window)
        corners = staircase.intersect(corners / (1 + shrink), self.window) * (1 + shrink)
        return corners[unproven(corners, self.search.proof, gap)] / (1 + shrink)

    def final_steps(self) -> Floats:
        return self.open_steps(self.gap, self.shrink)

    @property
    def finished(self) -> bool:
        return self.search.clock.stopped or not len(self.final_steps())

    def run(self) -> None:
        effort = self.engine.first_effort
        self.warm_up(effort / 4)
        while not self.finished:
            self.round(effort)
            effort = min(effort * _GROWTH, self.search.clock.remaining * self.search.threads / 3 + 0.05)

    def warm_up(self, seconds: float) -> None:
        if self.local_search:
            search = self.search
            shares = _SHARES[self.criterion]
            anneal(search.archive, shares, seconds, search.rng, search.run_all)
            search.tick()

    def round(self, effort: float) -> None:
        self.engine.solve(self.final_steps(), self.shrink, effort, hunt=True)
        if not self.finished:
            self.warm_up(effort / 2)
        if not self.finished and self.search.archive.points:
            self._narrow(effort / 4)

    def _narrow(self, effort: float) -> None:
        """Prove the widest steps shrunk by less than the present gap."""
        search = self.search
        for _ in range(3):
            now = search.proof.gap(search.archive.front(self.criterion), self.criterion)
            shrink = now * (1 - self._stride)
            steps = self.open_steps(shrink + 1.5 * tolerances.ALLOWANCE, shrink)
            if shrink <= 10 * self.shrink and shrink < 1e-8 or shrink <= self.gap:
                self._stride /= 2
                return
            if search.clock.stopped or not len(steps):
                return
            self.engine.solve(steps, shrink, effort / 2, hunt=False)
            if len(self.open_steps(shrink + 1.5 * tolerances.ALLOWANCE, shrink)):
                self._stride /= 2
                return
            self._stride = min(0.75, 1.5 * self._stride)
