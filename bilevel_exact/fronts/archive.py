"""The non-dominated designs met so far, and the worst-case subjects that they revealed."""

from bisect import bisect_right

from bilevel_exact.arrays import Ints
from bilevel_exact.clock import Clock
from bilevel_exact.fronts import staircase
from bilevel_exact.fronts.points import Point, measure, values_of
from bilevel_exact.problem.instance import Instance
from bilevel_exact.problem.witnesses import Witnesses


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
