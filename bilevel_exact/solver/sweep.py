"""The ε-constraint sweep over I, whichever engine solves its steps.

The non-dominated designs found so far form a staircase in the (I, G) plane. Each step of the
staircase is one subproblem of the ε-constraint method: is there a design with I < ε and with G
below that of the known design on its left? An engine either finds such designs, which changes the
staircase, or proves that there are none, which closes the step. The front is proven once every step
is closed.

I and G are a design's average and worst-case variance. An *effort* is roughly seconds of one core.
The *relaxation* lets a subject be divided among the arms, which gives lower bounds.

The sweep goes over the open steps in rounds of doubling effort. A round has three parts:

1. The engine attempts the final proof.
2. Simulated annealing looks for better designs, and the relaxation closes what it can.
3. The engine closes the steps at a wider relative gap, which is far cheaper. This is what makes the
   proven gap fall while time passes, if the final proof is out of reach.
"""

from dataclasses import dataclass

import numpy as np

from bilevel_exact import tolerances
from bilevel_exact.arrays import Floats
from bilevel_exact.fronts import staircase
from bilevel_exact.fronts.result import unproven
from bilevel_exact.geometry.patterns import patterns_of
from bilevel_exact.solver.annealing import Annealer
from bilevel_exact.solver.narrowing import GapTargets
from bilevel_exact.solver.search import NARROWING_EFFORTS, Engine, Purpose, Search, guiding
from bilevel_exact.solver.tangent_planes import TangentPlanes


@dataclass(frozen=True)
class SweepParameters:
    """These affect only the speed.

    Attributes:
        effort_growth: The factor by which the effort grows from round to round.
        annealing_fraction: The effort of annealing, as a fraction of the round's.
        relaxation_seconds: A round may spend this long on the relaxation, however short it is.
        last_efforts: Once the time left is below this many efforts, and the final proof is out of
            reach, one long attempt to narrow the gap gains more than several rounds would.
        efforts_per_gain: With k times this many efforts left, better designs may make the final
            proof k times shorter.
        last_attempt_fraction: The long attempt is aimed at this fraction of the time left, and no
            attempt at more. The rest allows for the error in its estimate.
        max_refusals: A round ends once this many attempts have turned out too costly.
    """

    effort_growth: float = 2.0
    annealing_fraction: float = 0.3
    relaxation_seconds: float = 1.0
    last_efforts: float = 48.0
    efforts_per_gain: float = 8.0
    last_attempt_fraction: float = 0.5
    max_refusals: int = 4


PARAMETERS = SweepParameters()

# Annealing minimises weighted sums of I and G. For each criterion that can be asked for, these are
# the weights on I, one for each chain.
_WEIGHTS_ON_I = {"both": (1.0, 0.0, 0.5, 0.1, 0.02, 0.003), "I": (1.0, 1.0), "G": (0.0, 0.02)}


class Sweep:
    """Closes steps until the front is proven to `gap`, or until the search's clock stops.

    Args:
        search: The state of the run, which the sweep changes.
        engine: The method for the steps.
        criterion: "both" for the whole front, or "I" or "G" for one end.
        gap: The relative gap to prove.
        local_search: Whether to use annealing. It cannot see a user's Pyomo constraint.
    """

    def __init__(
        self,
        search: Search,
        engine: Engine,
        criterion: str,
        gap: float,
        *,
        local_search: bool = True,
    ) -> None:
        self.search = search
        self.engine = engine
        self.criterion = criterion
        self.gap = gap
        self.local_search = local_search
        self.final_gap = _working_gap(gap, engine)
        self._annealer = Annealer(search.archive, search.relaxation, _WEIGHTS_ON_I[criterion])
        self._planes = TangentPlanes(search)
        self._targets = GapTargets(self.final_gap)

    def run(self) -> None:
        """Run rounds until the sweep is `finished`."""
        search = self.search
        if len(patterns_of(search.instance)) == 0 and self.local_search:  # every subject is pinned
            search.archive.offer(search.instance.constraints.pinned)
            search.close(staircase.EVERYTHING, 0.0)
            return
        self.warm_up(self.engine.warm_effort)
        effort = self.engine.first_effort
        while not self.finished:
            self.round(effort)
            # Near a time limit the rounds get shorter again, so that the last one is not wasted.
            effort = min(effort * PARAMETERS.effort_growth, self._effort_in_time_left / 4 + 0.1)

    def round(self, effort: float) -> None:
        """Do the three parts of one round."""
        self.search.backlog = 0.0
        self.engine.solve(self.final_steps(), self.final_gap, effort, Purpose.FINAL_PROOF)
        proof_needs = self.search.backlog
        if not self.finished:
            self.warm_up(PARAMETERS.annealing_fraction * effort)
        if not self.finished and self.search.archive.points:
            left = self._effort_in_time_left
            self._narrow_gap(left if _is_time_to_settle(proof_needs, left, effort) else effort)

    def warm_up(self, seconds: float) -> None:
        """Anneal for `seconds`, and then close what lies below the relaxation's tangent planes."""
        search = self.search
        if self.local_search:
            with guiding():
                self._annealer.run(seconds, search.rng, search.run_all)
        allowed = min(max(seconds, PARAMETERS.relaxation_seconds), search.clock.remaining / 4)
        with guiding():
            self._planes.close_below(self.final_steps(), search.clock.within(allowed))
        search.tick()

    @property
    def finished(self) -> bool:
        return self.search.stopped or not len(self.final_steps())

    def final_steps(self) -> Floats:
        """Return the steps that have to be closed before the run is optimal."""
        return self.open_steps(self.gap, self.final_gap)

    def open_steps(self, claimed_gap: float, relative_gap: float) -> Floats:
        """Return the steps not yet proven to `claimed_gap`, divided by 1 + `relative_gap`.

        The second gap is the one to search at. It is the smaller, to leave room for rounding.
        """
        proof, values = self.search.proof, self.search.archive.values
        corners = staircase.steps(values)
        if len(values) and self.criterion != "both":
            end = corners[:1] if self.criterion == "I" else corners[-1:]
            if not unproven(end, proof, claimed_gap)[0]:
                return corners[:0]
            axis = "IG".index(self.criterion)
            window = np.full((1, 2), np.inf)
            window[0, axis] = values[:, axis].min()
            if relative_gap < tolerances.TIE:
                # Take in the designs that tie with the end: one may be better on the other axis.
                window[0, axis] *= 1 + tolerances.TIE
            corners = staircase.intersect(corners, window)
        return corners[unproven(corners, proof, claimed_gap)] / (1 + relative_gap)

    def _narrow_gap(self, effort: float) -> None:
        """Close the steps at ever smaller relative gaps, for as long as that fits `effort`."""
        search, targets = self.search, self._targets
        effort_left = effort
        refusals = 0
        while effort_left > 0 and refusals < PARAMETERS.max_refusals and not self.finished:
            aim = min(effort, PARAMETERS.last_attempt_fraction * self._effort_in_time_left)
            reported = search.proof.gap(search.archive.front(self.criterion), self.criterion)
            target = targets.choose(reported - tolerances.ROUNDING - tolerances.TIE, aim)
            if target is None:
                return
            claimed_gap = target + 1.01 * tolerances.ALLOWANCE
            steps = self.open_steps(claimed_gap, target)
            search.backlog = 0.0
            if target <= self.final_gap or not len(steps):
                # What is left of the gap is the width of brackets on G, which no step can narrow.
                targets.abandon()
                return
            spent = self.engine.solve(steps, target, aim, Purpose.NARROW_GAP)
            if spent == 0:
                targets.abandon()
                return
            effort_left -= spent
            targets.charge(spent)

            if not len(self.open_steps(claimed_gap, target)):
                targets.succeeded()
            elif not 0 < search.backlog <= NARROWING_EFFORTS * aim or spent < search.backlog:
                refusals += 1
                targets.failed(search.backlog)

    @property
    def _effort_in_time_left(self) -> float:
        return self.search.clock.remaining * self.search.threads


def _is_time_to_settle(proof_needs: float, left: float, effort: float) -> bool:
    """Return whether to give up the final proof, and to spend the effort `left` on the gap.

    Better designs may still shorten the proof. The less time is left to find them, the less they
    can be expected to.
    """
    efforts_left = left / effort
    hoped_for_gain = max(1.0, efforts_left / PARAMETERS.efforts_per_gain)
    return efforts_left < PARAMETERS.last_efforts and proof_needs > hoped_for_gain * left


def _working_gap(gap: float, engine: Engine) -> float:
    """Return the relative gap at which the final proof is searched, so that it proves `gap`.

    At or near its default gap, which is at most 100 times its resolution, an engine looks as
    closely as it can. The front then does not depend on the order in which designs were met.
    """
    if gap > 100.1 * engine.resolution:
        return gap - 1.5 * tolerances.ALLOWANCE
    return min(engine.resolution, gap / 10)
