"""Chooses the relative gaps at which the sweep closes its steps while a final proof is too costly.

An *attempt* closes every step at one *target* gap. Its *reduction* is the fraction of the proven
gap that it removes, and its *aim* is the time that it is meant to take. An attempt reuses nothing
of the one before, so the time is best spent on a few attempts whose costs grow geometrically. A
tree's size is about exponential in the bound that it proves. So an attempt is taken to cost

    (the cost of the last success) × exp(steepness × reduction),

and the *steepness* is learned from the attempts so far. Nothing here can affect what is proven.
"""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class NarrowingParameters:
    """These affect only the speed.

    Attributes:
        first_reduction: The reduction of the first attempt.
        max_reduction: The largest reduction.
        least_growth: An attempt is made only if it may cost this many times the last success.
        most_growth: An attempt is aimed at no more than this many times the last success.
        failure_cost: An attempt that is given up is taken to cost at least this many times its aim.
        steepness_change: The range of the factor by which one attempt changes the steepness.
        least_rise: The least such factor after an attempt that is given up.
    """

    first_reduction: float = 0.5
    max_reduction: float = 0.75
    least_growth: float = 1.8
    most_growth: float = 30.0
    failure_cost: float = 4.0
    steepness_change: tuple[float, float] = (0.4, 4.0)
    least_rise: float = 1.3


PARAMETERS = NarrowingParameters()


class GapTargets:
    """The attempts of one run, which end at `final_gap`. Costs are in seconds of one core."""

    def __init__(self, final_gap: float) -> None:
        self.final_gap = final_gap
        self._last_cost = 0.0  # of the last success
        self._steepness = math.log(PARAMETERS.most_growth) / PARAMETERS.first_reduction
        # The attempt that is under way, if any.
        self._target = np.inf
        self._reduction = self._aim = self._spent = 0.0

    def choose(self, proven: float, aim: float) -> float | None:
        """Return the target under way, or a new one below `proven` that should cost `aim`.

        None is returned if `aim` is too little for an attempt that is worth making.
        """
        if self._target < proven:
            return self._target
        if aim <= PARAMETERS.least_growth * self._last_cost:
            return None
        self._aim, self._spent = aim, 0.0
        reduction = math.log(aim / self._base_cost) / self._steepness
        self._reduction = min(reduction, PARAMETERS.max_reduction)
        self._target = proven - self._reduction * (proven - self.final_gap)
        return self._target

    def charge(self, spent: float) -> None:
        """Add to the cost of the attempt that is under way."""
        self._spent += spent

    def succeeded(self) -> None:
        """End the attempt, which has closed all its steps."""
        self._learn(self._spent, PARAMETERS.steepness_change[0])
        self._last_cost = self._spent

    def failed(self, backlog: float) -> None:
        """End the attempt, which is estimated to need `backlog` more; 0 if that is unknown."""
        cost = max(self._spent + backlog, PARAMETERS.failure_cost * self._aim * (backlog == 0))
        self._learn(cost, PARAMETERS.least_rise)

    def abandon(self) -> None:
        """End the attempt, and learn nothing from it."""
        self._target = np.inf

    @property
    def _base_cost(self) -> float:
        """The cost from which the attempt's is taken to grow."""
        return max(self._last_cost, self._aim / PARAMETERS.most_growth)

    def _learn(self, cost: float, least_change: float) -> None:
        observed = math.log(cost / self._base_cost) / self._reduction
        change = np.clip(observed / self._steepness, least_change, PARAMETERS.steepness_change[1])
        self._steepness *= float(change)
        self._target = np.inf
