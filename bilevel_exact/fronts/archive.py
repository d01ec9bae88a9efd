"""The non-dominated designs met so far, and the worst-case subjects that they revealed."""

from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from bilevel_exact import tolerances
from bilevel_exact.arrays import Floats, Ints
from bilevel_exact.clock import Clock
from bilevel_exact.fronts import staircase
from bilevel_exact.fronts.points import Point, measure, values_of
from bilevel_exact.problem.instance import Instance

_FIRST_WITNESSES = 256


class Witnesses(NamedTuple):
    """Points of the region. The largest variance among them is a lower bound on G."""

    w: Floats  # h(z), whitened; by falling floor
    floors: Floats  # w'w, the least variance that any design gives each

    @classmethod
    def first(cls, instance: Instance) -> "Witnesses":
        floor = instance.whitening.in_terms(np.eye(instance.p))
        z = instance.region.largest(floor, _FIRST_WITNESSES)[0]
        return cls(np.empty((0, instance.p)), np.empty(0)).including(instance, z)

    def including(self, instance: Instance, z: Floats) -> "Witnesses":
        new = instance.terms.expand(z) @ instance.whitening.transform
        if len(self.w):
            distance = np.abs(new[:, None] - self.w).max(axis=2).min(axis=1)
            new = new[distance > tolerances.RESOLUTION * np.abs(new).max(axis=1)]
        if not len(new):
            return self
        w = np.vstack([self.w, new])
        floors = (w**2).sum(axis=1)
        order = np.argsort(-floors, kind="stable")
        return Witnesses(w[order], floors[order])


class Archive:
    """Truly evaluated, feasible designs, none dominating another, by rising I."""

    def __init__(self, instance: Instance, clock: Clock, mirror: bool = True) -> None:
        """With `mirror`, designs whose arms can be exchanged keep the first subject in arm 1."""
        self.instance = instance
        self._mirror = mirror and instance.constraints.symmetric
        self.clock = clock
        self.points: list[Point] = []
        self.values = values_of([])
        self.witnesses = Witnesses.first(instance)

    def matches(self, average: float, worst: float) -> bool:
        """Whether some point is at least as good as (I, G) on both criteria."""
        before = bisect_right(self.points, average, key=lambda point: point.I)
        return before > 0 and worst >= self.points[before - 1].G

    def offer(self, x: Ints) -> Point | None:
        """Evaluate a design and keep it unless it is matched. None if infeasible or singular."""
        if self.instance.constraints.violation(x):
            return None
        if self._mirror:
            x = x * x[0]
        measured = measure(self.instance, x, self.clock)
        if measured is None:
            return None
        point, z = measured
        self.witnesses = self.witnesses.including(self.instance, z[None])
        self.add(point)
        return point

    def add(self, point: Point) -> None:
        if not self.matches(point.I, point.G):
            kept = [old for old in self.points if old.I < point.I or old.G < point.G]
            self.points = sorted([*kept, point], key=lambda member: member.I)
            self.values = values_of(self.points)

    def front(self, criterion: str = "both") -> list[Point]:
        """The points to report: without near ties, and only one end for a single criterion."""
        points = [self.points[k] for k in staircase.without_ties(self.values)]
        return {"both": points, "I": points[:1], "G": points[-1:]}[criterion]
