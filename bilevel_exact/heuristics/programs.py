"""Solving a baseline's mathematical program, over the designs that are not singular."""

import numpy as np

from bilevel_exact.arrays import Ints
from bilevel_exact.clock import Clock
from bilevel_exact.errors import SolverError
from bilevel_exact.formulations.designs import building_seconds
from bilevel_exact.formulations.solver import Solver
from bilevel_exact.geometry.patterns import patterns_of
from bilevel_exact.heuristics.objectives import Objective
from bilevel_exact.heuristics.searches import change
from bilevel_exact.heuristics.starts import regular_design

_KICK = 8  # random changes between descents, at most
_BATCH = 256
_LOOSE_GAP = 0.2  # of one solve; the loop goes on until no better design is left


class Program:
    """Holds the best design `x` so far, which outlives a solver's failure."""

    def __init__(self, objective: Objective, clock: Clock) -> None:
        self.objective, self.instance, self.clock = objective, objective.instance, clock
        self.x: Ints | None = None
        self.value = np.inf

    def solve(self, solver: Solver, gap: float, rng: np.random.Generator) -> bool:
        """True if no design is better than `x` by more than a relative `gap`."""
        objective, patterns = self.objective, patterns_of(self.instance)
        self._start(rng)
        model, seen = None, set[bytes]()
        while self.x is not None:
            cutoff = self.value * (1 - gap)
            if cutoff <= objective.floor + objective.negligible or len(patterns) == 0:
                return True
            if model is None:
                if self.clock.stopped or building_seconds(objective.space) > self.clock.remaining:
                    return False
                model, seen = objective.model(cutoff, solver.quadratic), set()
                objective.refine(model, self.x)
            outcome = solver.solve(model.model, self.clock, absolute_gap=_LOOSE_GAP)
            if outcome.status == "error":
                raise SolverError(outcome.message)
            if outcome.status == "infeasible":
                return True
            if outcome.loaded:
                d = model.solution()
                objective.refine(model, patterns.allocation(d))
                if self._consider(patterns.allocation(d)):
                    model = None
                elif d.tobytes() in seen:  # singular, or let through by the solver's tolerances
                    model.exclude(d)
                seen.add(d.tobytes())
            if outcome.status == "stopped":
                break
        return False

    def _consider(self, x: Ints) -> bool:
        if self.instance.constraints.violation(x) or self.instance.whitening.covariance(x) is None:
            return False
        value = self.objective.value(x)
        better = value < self.value * (1 - 1e-12)
        if better:
            self.x, self.value = x, value
        return better

    def _start(self, rng: np.random.Generator) -> None:
        """Iterated descent on the same objective stands in for a commercial solver's heuristics."""
        clock, idle = self.clock.within(self.clock.remaining / 2), 0
        if (x := regular_design(self.instance, rng, clock)) is not None:
            self._consider(x)
        while self.x is not None and idle < self.instance.n**2 / 20 and not clock.stopped:
            x = self.x
            for _ in range(rng.integers(_KICK)):
                x = change(self.instance.constraints, x, rng)
            idle = 0 if self._consider(self._descend(x, rng, clock)) else idle + 1

    def _descend(self, x: Ints, rng: np.random.Generator, clock: Clock) -> Ints:
        objective, constraints = self.objective, self.instance.constraints
        free = np.flatnonzero(constraints.pinned == 0)
        sums, idle = objective.sums(x), 0
        while idle < 8 and len(np.unique(x[free])) == 2 and not clock.stopped:
            i, j = (rng.choice(free[x[free] == arm], _BATCH) for arm in (1, -1))
            trials = sums + 2 * (objective.features(j) - objective.features(i))
            values = objective.values(np.vstack([trials, sums]))
            idle += 1
            for k in np.argsort(values)[: np.count_nonzero(values < values[-1] * (1 - 1e-12))]:
                swapped = x.copy()
                swapped[[i[k], j[k]]] = -1, 1
                if not constraints.violation(swapped):
                    x, sums, idle = swapped, trials[k], 0
                    break
        return x
