"""The scheduler: which steps are searched together, and which searches get a round's effort.

One tree search can close several neighbouring steps at once. That saves building a tree for each,
but the shared tree is larger. So the scheduler builds a search for a group of steps, estimates its
time, and compares that with the best partitions of the group's two halves. It then runs the
cheapest searches that fit the round's effort. A search that overruns is paused, and goes on in a
later round. Where a step is too costly to close yet, the effort goes into looking for better
designs in it, since each of those makes the step smaller.

A *step* is a pair of limits on the average variance I and the worst-case variance G, and to *close*
it is to prove that no design is below both. The *I end* and the *G end* are the steps that limit
only that criterion. A round's *effort* is the time that the sweep offers for it.

A *final proof* closes steps at the gap that the user asked for, and so ends the run. Closing them
at a wider gap only *narrows* the gap that is proven so far. search.py defines steps and gaps.

Only a `Task` closes steps, once it has searched them completely. The proofs rely on this file for
one thing: `_plan` gives a paused task only steps within its own, at a gap that is no smaller.

All times are nominal seconds of one core, which tasks count from their work. The wall clock is used
only to judge what a time limit allows, so a run without one is repeatable.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bilevel_exact.arrays import Floats
from bilevel_exact.fronts import staircase
from bilevel_exact.solver.search import NARROWING_EFFORTS, Purpose, Search, guiding


@dataclass(frozen=True)
class SchedulerParameters:
    """These affect only the speed.

    Attributes:
        final_proof_efforts: A final proof is started if it costs at most this many times the
            round's effort. The factor is large because its work is never done again, whereas the
            rounds before it only make it cheaper.
        urgent_proof_efforts: The same, if it needs more than half of what a time limit leaves.
        out_of_reach: If it last cost this many times what can be started, then planning looks only
            for the parts of it that fit one effort.
        trivial_builds: A search that costs less than this many builds is run at once, without a
            look at its halves. Threads share a search, but not a build.
        planning_fraction: The fraction of a search's time, or of the effort if that is less, that
            may go into finding a cheaper partition.
        design_search_fraction: The fraction of the effort that goes into looking for designs in
            the steps that cannot be closed yet.
        slice_fraction: While the gap is narrowed, the estimates are looked at again after this
            fraction of the time that is affordable.
        staging_fraction: The fraction of the G end's time that goes into its *stages* first.
            A stage is the part of that step below a limit on I.
        stage_growth: From one stage of the G end to the next, the limit on I moves away from its
            floor, which no design goes below, by this factor. Each stage then costs about three
            times the one before.
        stages: The largest number of stages.
        pace_half_life: In judging what a time limit allows, work counts half once it is this many
            wall seconds old. The short searches early in a run use threads worse than later ones.
    """

    final_proof_efforts: float = 16.0
    urgent_proof_efforts: float = 48.0
    out_of_reach: float = 8.0
    trivial_builds: float = 12.0
    planning_fraction: float = 0.25
    design_search_fraction: float = 0.7
    slice_fraction: float = 0.2
    staging_fraction: float = 0.12
    stage_growth: float = 1.1
    stages: int = 15
    pace_half_life: float = 8.0


PARAMETERS = SchedulerParameters()


class Task(Protocol):
    """A complete search for the designs in `steps` that beat the archive by `relative_gap`.

    Attributes:
        steps: The corners (I, G) of the steps, one in each row, by rising I.
        spent: The seconds that the task has used so far.
    """

    steps: Floats
    relative_gap: float
    spent: float

    @property
    def remaining_seconds(self) -> float:
        """An estimate of the time that the rest of the search will take."""

    def advance(self, seconds: float) -> bool:
        """Search on for about `seconds`. Return True once the steps are closed."""

    def limit_to(self, steps: Floats, relative_gap: float) -> None:
        """Go on with only these steps, which lie within the task's own."""

    def look_for_designs(self, seconds: float) -> None:
        """Offer the archive what designs can be found in `seconds`. This proves nothing."""


class Scheduler:
    """Plans and runs the tasks of an engine that searches trees.

    Args:
        search: The state of the run.
        build: Makes a task for some steps and a relative gap.
        build_seconds: What one call of `build` costs.
        sharing: Whether several steps may be searched together. Tests switch it off.
    """

    def __init__(
        self,
        search: Search,
        build: Callable[[Floats, float], Task],
        build_seconds: float,
        sharing: bool = True,
    ) -> None:
        self.search = search
        self._build = build
        self._build_seconds = build_seconds
        self._trivial_seconds = PARAMETERS.trivial_builds * build_seconds
        self._sharing = sharing
        self._paused: dict[Purpose, list[Task]] = {purpose: [] for purpose in Purpose}
        # The ratio of these two totals says how much work a time limit leaves room for. They start
        # as if each thread had done a nominal second in each second of the wall clock.
        self._nominal_seconds = 0.2 * search.threads
        self._wall_seconds = 0.2
        self._proof_seconds = 0.0  # what the final proof needed when it was last planned

        # The rest describes the present call of `solve`.
        self._purpose = Purpose.FINAL_PROOF
        self._effort = 0.0
        self._affordable = 0.0  # the longest search that may be started
        self._runnable = 0.0  # the longest that is likely to be
        self._spent = 0.0
        # The seconds spent on building tasks that were too long to run, less one build for each
        # task that was not. It limits further planning, and may be negative.
        self._planning_debt = 0.0

    @property
    def _final(self) -> bool:
        return self._purpose is Purpose.FINAL_PROOF

    @property
    def _time_left(self) -> float:
        """The nominal seconds that fit before the time limit, at the recent pace."""
        return self.search.clock.remaining * self._nominal_seconds / self._wall_seconds

    def solve(self, steps: Floats, relative_gap: float, effort: float, purpose: Purpose) -> float:
        """Do one round's work on `steps`, as `Engine.solve` says, and return the seconds spent."""
        search = self.search
        self._begin_round(effort, purpose)
        tasks = self._plan(steps, relative_gap)
        tasks.sort(key=lambda task: task.remaining_seconds)

        if self._final and 2 * _total_seconds(tasks) > self._time_left:  # it may not fit later
            self._affordable = min(PARAMETERS.urgent_proof_efforts * effort, self._time_left)
        all_affordable = _total_seconds(tasks) <= self._affordable
        if not self._final:
            unfinished = self._run_all(tasks) if all_affordable else tasks
        elif all_affordable:
            unfinished = self._run_cheapest(tasks, 2 * self._affordable)  # estimates may be too low
        else:
            unfinished = self._run_cheapest(tasks, min(effort, self._affordable))

        self._paused[purpose] = [task for task in self._paused[purpose] if task in unfinished]
        search.backlog = _total_seconds(unfinished)
        if self._final:
            self._proof_seconds = search.backlog
        if self._final and not all_affordable:
            for task in unfinished:
                seconds = PARAMETERS.design_search_fraction * effort / len(unfinished)
                self._look_for_designs(task, seconds)
        return self._spent

    def _begin_round(self, effort: float, purpose: Purpose) -> None:
        self._purpose = purpose
        self._effort = effort
        self._spent = 0.0
        self._planning_debt = 0.0
        efforts = PARAMETERS.final_proof_efforts if self._final else NARROWING_EFFORTS
        self._affordable = self._runnable = min(effort * efforts, self._time_left)
        if self._final and self._proof_seconds > PARAMETERS.out_of_reach * self._affordable:
            self._runnable = min(effort, self._time_left)

    def _run_cheapest(self, tasks: list[Task], budget: float) -> list[Task]:
        """Run the sorted tasks while they fit `budget` seconds. Return those not finished."""
        unfinished = tasks.copy()
        for task in tasks:
            if self.search.stopped or task.remaining_seconds > budget:
                break
            before = self._spent
            # The stages may overrun, and are searched again with the whole. So they get only a
            # small part of what a time limit has to spare.
            spare = self._time_left - task.remaining_seconds
            self._search_g_end_in_stages(
                task, PARAMETERS.staging_fraction * min(task.remaining_seconds, spare)
            )
            if self._advance(task, budget):
                unfinished.remove(task)
            elif task.remaining_seconds > budget:  # then the others' estimates are in doubt too
                break
            budget -= self._spent - before
        return unfinished

    def _run_all(self, tasks: list[Task]) -> list[Task]:
        """Run the tasks for as long as all of them seem to fit. Return those not finished.

        The gap narrows only if every step is closed. So the longest task always goes next, for a
        short while: a bad estimate is then found out before much time is lost. An estimate can also
        leap while a search is in a dense part of its tree. So it is believed only up to twice the
        time that the task was first given, or has taken.
        """
        given = {task: task.remaining_seconds for task in tasks}
        taken = dict.fromkeys(tasks, 0.0)

        def believed(task: Task) -> float:
            return min(task.remaining_seconds, 2 * max(given[task], taken[task]))

        unfinished = tasks.copy()
        end = self._spent + 2 * self._affordable  # the estimates may be too low
        while unfinished and not self.search.stopped:
            if sum(map(believed, unfinished)) > min(end - self._spent, self._time_left):
                break
            longest, before = max(unfinished, key=believed), self._spent
            if self._advance(longest, PARAMETERS.slice_fraction * self._affordable):
                unfinished.remove(longest)
            taken[longest] += self._spent - before
        return unfinished

    def _look_for_designs(self, task: Task, seconds: float) -> None:
        """Spend `seconds` on finding better designs in steps that are too costly to close."""
        if self.search.stopped or not len(self.search.remaining(task.steps, task.relative_gap)):
            return
        end = self._spent + seconds
        self._search_g_end_in_stages(task, seconds / 2)
        with guiding():  # a numerical failure here only ends the looking
            self._run_timed(
                task,
                task.look_for_designs,
                max(end - self._spent, 0.0),
            )

    def _search_g_end_in_stages(self, task: Task, seconds: float) -> None:
        """If the task holds the G end, search its parts with a small I first, for `seconds`.

        Proving the minimum of G is often the slowest step, because nothing limits I there. Good
        designs usually have a small I too, and each one found makes the proof cheaper. So the
        search starts with a tight limit on I, and relaxes it in stages.
        """
        search = self.search
        limit_on_I, limit_on_G = task.steps[-1]
        if np.isfinite(limit_on_I) or not search.archive.points:
            return
        end = self._spent + seconds
        floor = search.instance.floor[0]
        excess = search.archive.points[-1].I - floor
        for growth in PARAMETERS.stage_growth ** np.arange(1, PARAMETERS.stages + 1):
            if search.stopped or end - self._spent < self._trivial_seconds:
                return
            box = np.array([[floor + excess * growth, limit_on_G]])
            steps = search.remaining(box, task.relative_gap)
            if not len(steps):
                continue
            stage = self._new_task(steps, task.relative_gap)
            left = end - self._spent
            if stage.remaining_seconds > left:
                return
            if not self._run_timed(stage, stage.advance, 2 * left):
                return

    def _plan(self, steps: Floats, relative_gap: float) -> list[Task]:
        """Return the paused tasks that hold some of these steps, and new tasks for the others."""
        tasks = []
        for task in self._paused[self._purpose].copy():
            held = staircase.covered(steps, task.steps)
            if task.relative_gap > relative_gap or not held.any():
                continue
            its_steps, steps = steps[held], steps[~held]
            alternatives = [[task]]
            if task.relative_gap < relative_gap or not np.array_equal(its_steps, task.steps):
                # Its tree was built for larger steps, so starting afresh may now be cheaper.
                task.limit_to(its_steps, relative_gap)
                if task.remaining_seconds > self._trivial_seconds:
                    alternatives.append(self._plan_afresh(its_steps, relative_gap))
            tasks += min(alternatives, key=_total_seconds)
        return tasks + self._plan_afresh(steps, relative_gap)

    def _plan_afresh(self, steps: Floats, relative_gap: float) -> list[Task]:
        """Return new tasks that together hold `steps`.

        Each end of the front limits only one criterion, so its tree is unlike those of the steps
        between, and it is planned apart. Where designs lie far above the floor, however, all trees
        are much alike. So joining the I end to the steps between is tried too.
        """
        search = self.search
        limits_I, limits_G = np.isfinite(steps).T
        groups = (limits_I & ~limits_G, limits_I == limits_G, ~limits_I & limits_G)
        I_end, between, G_end = (
            self._partition(search.remaining(steps[group], relative_gap), relative_gap, np.inf)
            for group in groups
        )
        seconds_apart = _total_seconds(I_end + between[:1])
        may_join = self._sharing and self._final and len(between) == 1 and not search.stopped
        repays_a_build = self._build_seconds < PARAMETERS.planning_fraction * _total_seconds(I_end)
        if may_join and repays_a_build and seconds_apart < 2 * self._affordable:
            joined = self._new_task(np.vstack([I_end[0].steps, between[0].steps]), relative_gap)
            if joined.remaining_seconds < seconds_apart:
                return [joined, *G_end]
        return I_end + between + G_end

    def _partition(self, steps: Floats, relative_gap: float, allowance: float) -> list[Task]:
        """Return one task for all the steps, or the best partitions of their halves if cheaper.

        A trivial task is run at once, and is not returned if it finishes. `allowance` is the number
        of seconds that may go into building the tasks to compare.
        """
        search, two_builds = self.search, 2 * self._build_seconds
        if not len(steps) or search.stopped:
            return []
        start = self._spent
        whole = self._new_task(steps, relative_gap)
        seconds = whole.remaining_seconds
        if seconds > self._runnable:
            self._planning_debt += self._build_seconds + whole.spent
        else:
            self._planning_debt -= self._build_seconds  # a useful build earns another try

        if (self._sharing or len(steps) == 1) and seconds <= self._trivial_seconds:
            if self._advance(whole, PARAMETERS.final_proof_efforts * self._trivial_seconds):
                return []
            seconds = whole.remaining_seconds

        allowance = min(allowance, PARAMETERS.planning_fraction * seconds + two_builds)
        round_allowance = (
            PARAMETERS.planning_fraction * self._effort + two_builds - self._planning_debt
        )
        if len(steps) == 1 or (self._sharing and min(allowance, round_allowance) < two_builds):
            return [whole]

        # If the whole is out of reach, some parts may not be, so they are kept even at a loss.
        must_split = not self._sharing or (self._final and seconds > self._affordable)
        parts: list[Task] = []
        steps_left = len(steps)
        for half in np.array_split(steps, 2)[:: search.rng.choice([1, -1])]:  # in random order
            its_allowance = (allowance - (self._spent - start)) * len(half) / steps_left
            open_half = search.remaining(half, relative_gap)
            parts += self._partition(open_half, relative_gap, its_allowance)
            steps_left -= len(half)
            if _total_seconds(parts) > seconds and not must_split:
                return [whole]
        return parts

    def _new_task(self, steps: Floats, relative_gap: float) -> Task:
        task = self._build(steps, relative_gap)
        self._spent += self._build_seconds + task.spent
        return task

    def _advance(self, task: Task, seconds: float) -> bool:
        """Run a task that a later round may resume. Return whether it has finished."""
        if task not in self._paused[self._purpose]:
            self._paused[self._purpose].append(task)
        return self._run_timed(task, task.advance, seconds)

    def _run_timed(self, task: Task, work: Callable[[float], bool | None], seconds: float) -> bool:
        """Call one of the task's methods, count its time, and return whether the task finished."""
        spent_before, start = task.spent, self.search.clock.elapsed
        finished = work(seconds)
        self._spent += task.spent - spent_before
        wall_seconds = self.search.clock.elapsed - start
        kept = 0.5 ** (wall_seconds / PARAMETERS.pace_half_life)
        self._nominal_seconds = kept * self._nominal_seconds + task.spent - spent_before
        self._wall_seconds = kept * self._wall_seconds + wall_seconds
        return bool(finished)


def _total_seconds(tasks: list[Task]) -> float:
    return sum(task.remaining_seconds for task in tasks)
