"""The default engine, which closes the sweep's steps by searching trees.

A *step* is a pair of cutoffs on the average variance I and the worst-case variance G. To *close* it
is to prove that no design is below both. The *moments* are the distinct entries of an arm's
information matrix, and a *pattern* is a group of interchangeable subjects.

A step's tree is that of the lattice, or of another search if that is estimated to be faster. With
more moments than subjects, the other is branch and bound on a binary quadratic program
(`engines/bqp.py`). With continuous and categorical covariates together, it is meeting in the middle
(`engines/halves/`). The scheduler decides which steps are searched when. Problems that are too
large for all three get only a search for designs.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from bilevel_exact import tolerances
from bilevel_exact.arrays import Floats, Ints
from bilevel_exact.clock import Clock
from bilevel_exact.geometry.bounds import cutoffs_of
from bilevel_exact.geometry.patterns import Patterns, patterns_of
from bilevel_exact.geometry.reduction import Basis, has_lattice, kernel_first
from bilevel_exact.geometry.relaxation import Relaxation, Relaxed
from bilevel_exact.geometry.space import Space
from bilevel_exact.solver.engines import bqp, bqp_designs
from bilevel_exact.solver.engines.halves.division import Division, divisions
from bilevel_exact.solver.engines.halves.plan import cheapest_plan
from bilevel_exact.solver.engines.halves.search import MeetInTheMiddle
from bilevel_exact.solver.engines.lattice import pruned
from bilevel_exact.solver.engines.lattice.enumeration import Enumeration
from bilevel_exact.solver.engines.lattice.tree_search import PruningRules, building_seconds
from bilevel_exact.solver.scheduler import Scheduler, Task
from bilevel_exact.solver.search import Purpose, Search, guiding

# The fraction of the effort for large neighbourhood search, where whole trees are searched too.
_NEIGHBOURHOOD_FRACTION = 0.25
# The same for tabu search, which takes its place where branch and bound is used.
_TABU_FRACTION = 0.5
# A lattice search that costs less than building this many trees is not compared with any other.
_SHORT_SEARCH = 6.0
# Branch and bound is compared with the lattice if it, and the round, cost this many such builds.
_LONG_TREE = 40.0
# A step's tree is tuned at once if it costs between these many rounds' efforts. The scheduler is
# about to decide whether to start it, and the first estimate is both rough and too high.
_NEARLY_AFFORDABLE = (8.0, 48.0)


class LatticeEngine:
    """The `Engine` of `solver/search.py` that is called "lattice".

    Args:
        search: The state of the run.
        rules: The shortcuts of the lattice search. Only tests switch any off.
    """

    # The `Engine` protocol defines these three. Efforts are in seconds of one core.
    resolution = tolerances.RESOLUTION
    first_effort = 0.05
    warm_effort = 0.003

    def __init__(self, search: Search, rules: PruningRules | None = None) -> None:
        self.search = search
        self.rules = rules or PruningRules()
        self.patterns = patterns_of(search.instance)
        self.space = space = search.relaxation.space
        # What complete searches go over: all the designs, or those with an outlier in arm 0.
        self._relaxation = search.relaxation
        self._allocation: Callable[[Ints], Ints] = self.patterns.allocation
        if self.rules.symmetry and (placed := _with_outlier_placed(space, self.patterns)):
            self._relaxation, self._allocation = Relaxation(placed[0]), placed[1]
        self._basis: Basis | None = None  # that of the last lattice search
        self._effort = 0.0  # that of the present round
        self._uses_bqp = bqp.outperforms_lattice(space)
        if self._uses_bqp:
            build, self._build_seconds = self._bqp_or_lattice, bqp.estimation_seconds(space)
            self._can_prove = space.counts.sum() <= bqp.MAX_VARIABLES
        else:
            build, self._build_seconds = self._lattice_or_halves, building_seconds(len(space))
            self._can_prove = has_lattice(space)
        self._scheduler = Scheduler(search, build, self._build_seconds, self.rules.sharing)

    def solve(self, steps: Floats, relative_gap: float, effort: float, purpose: Purpose) -> float:
        """Do one round's work on `steps`, and return the seconds that the scheduler spent."""
        search, self._effort = self.search, effort
        if purpose is Purpose.FINAL_PROOF:
            with guiding():
                if self._uses_bqp:
                    bqp.close_by_root(search, steps, search.clock.within(effort))
                self._look_for_designs(steps, relative_gap, effort)
        if not self._can_prove or effort < self._build_seconds:
            return 0.0
        steps = search.remaining(steps, relative_gap)
        return self._scheduler.solve(steps, relative_gap, effort, purpose)

    def groups(self, steps: Floats, relative_gap: float, clock: Clock) -> None:
        """Return None, because any steps may go to any worker."""

    def enumeration(self, steps: Floats, relative_gap: float) -> Enumeration:
        """Return a complete lattice search of some steps.

        It starts from the basis of the search before it, which is nearly reduced for it already.
        """
        search, space, rules = self.search, self._relaxation.space, self.rules
        if self._basis is None:
            self._basis = kernel_first(space, search.clock) if rules.kernel else Basis.unit(space)
        corner = cutoffs_of(steps, 1).max(axis=0)
        relaxed = self._relaxation.for_step(corner, search.archive.witnesses, search.clock)
        enumeration = Enumeration(
            search, space, self._allocation, self._basis, steps, relative_gap, rules, relaxed
        )
        if enumeration.basis.kernel_size == self._basis.kernel_size:
            self._basis = enumeration.basis
        return enumeration

    def meeting(
        self, steps: Floats, relative_gap: float, relaxed: Relaxed | None = None
    ) -> Task | None:
        """Return a complete search of some steps by meeting in the middle, if there is one.

        `relaxed` is the relaxation's optimum for the steps, if that is known already.
        """
        relaxed = relaxed or self.search.relaxed(steps)
        plan = cheapest_plan(self.space, self._divisions, relaxed, steps)
        return MeetInTheMiddle(self.search, plan, steps, relative_gap) if plan else None

    @cached_property
    def _divisions(self) -> list[Division]:
        return divisions(self.space) if self.rules.halves else []

    def _lattice_or_halves(self, steps: Floats, relative_gap: float) -> Task:
        """Return the lattice search, unless it is long and meeting in the middle is faster.

        If the lattice has a kernel, many designs have the same matrices, and only the lattice
        search avoids listing them all.
        """
        enumeration = self.enumeration(steps, relative_gap)
        least, most = self._effort * np.array(_NEARLY_AFFORDABLE)
        if len(steps) == 1 and least < enumeration.remaining_seconds < most:
            enumeration.tune(self._effort)
        seconds = enumeration.remaining_seconds
        if seconds < _SHORT_SEARCH * self._build_seconds or enumeration.basis.kernel_size:
            return enumeration
        return _cheaper(enumeration, self.meeting(steps, relative_gap, enumeration.relaxed))

    def _bqp_or_lattice(self, steps: Floats, relative_gap: float) -> Task:
        """Return branch and bound, unless it is long and the lattice search is faster.

        That is so where G is limited to very near its floor, and only a few witnesses bind.
        """
        tree = bqp.BranchAndBound(self.search, steps, relative_gap)
        tree.estimate(self._build_seconds, self._effort)
        builds = min(tree.remaining_seconds, self._effort) / building_seconds(len(self.space))
        limits_only_I = np.isinf(steps[:, 1]).any()
        if builds < _LONG_TREE or limits_only_I or not has_lattice(self.space):
            return tree
        enumeration = self.enumeration(steps, relative_gap)
        enumeration.spent += enumeration.building_seconds
        return _cheaper(tree, enumeration)

    def _look_for_designs(self, steps: Floats, relative_gap: float, effort: float) -> None:
        """Look for better designs in ways that the scheduler's tasks do not."""
        search, space = self.search, self.space
        if self._uses_bqp:
            bqp_designs.look_for_designs(search, steps, relative_gap, _TABU_FRACTION * effort)
            self._look_at_g_end(steps, relative_gap, effort)
        # Freeing over half the patterns would gain little over a pruned search of them all.
        elif len(space.counts) > 2 * pruned.neighbourhood_size(space):
            fraction = _NEIGHBOURHOOD_FRACTION if self._can_prove else 1.0
            pruned.search_neighbourhoods(search, steps, relative_gap, fraction * effort)

    def _look_at_g_end(self, steps: Floats, relative_gap: float, effort: float) -> None:
        """Run a pruned lattice search of the step that limits only G, for its share of `effort`.

        Where G can come very near its floor, a few moments must be tiny. The lattice finds such
        designs better than a local search does, even where it is of no use for a proof.
        """
        search, space = self.search, self.space
        remaining = search.remaining(steps, relative_gap)
        last, seconds = remaining[-1:], effort / max(len(remaining), 1)
        is_worthwhile = has_lattice(space) and seconds > building_seconds(len(space))
        if is_worthwhile and np.isinf(last[:, 0]).any() and not search.stopped:
            allocation, basis = self.patterns.allocation, Basis.unit(space)
            relaxed = search.relaxed(last)
            pruned.search_pruned(
                search, space, allocation, basis, last, relative_gap, relaxed, seconds
            )


def _cheaper(first: Task, second: Task | None) -> Task:
    """Return the task that seems to be faster, charged with the time that both have taken."""
    if second is None:
        return first
    cheaper = min(first, second, key=lambda task: task.remaining_seconds)
    cheaper.spent = first.spent + second.spent
    return cheaper


def _with_outlier_placed(
    space: Space, patterns: Patterns
) -> tuple[Space, Callable[[Ints], Ints]] | None:
    """Return the designs that have an outlying subject in arm 0, and their map to allocations.

    A subject's *leverage* is |u|² for its whitened row u: its share of the information along u.
    A subject whose leverage exceeds an arm's ideal share keeps every design far above the floor.
    The relaxation misses that, since it splits the subject between the arms. If all the arms are
    interchangeable, the subject may be taken to be in arm 0, and the relaxation then sees it.
    None is returned if there is no such subject or symmetry. With two arms it is not needed, as
    their bounds are sharp to second order.
    """
    arms = tuple(range(space.arms))
    leverages = (space.rows**2).sum(axis=1) * (space.counts == 1)
    if space.arms == 2 or space.interchangeable != (arms,) or leverages.max() <= 1 / space.arms:
        return None
    free = np.arange(len(leverages)) != leverages.argmax()
    all_in_first_arm = -space.reach
    placed = replace(space.around(all_in_first_arm, free), interchangeable=(arms[1:],))
    return placed, partial(patterns.completed, all_in_first_arm, free)
