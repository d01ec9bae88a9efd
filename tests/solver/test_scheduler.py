"""The scheduler's choices, on tasks with made-up times."""

from types import SimpleNamespace

import numpy as np
import pytest

import bilevel_exact as bx
from bilevel_exact.clock import Clock
from bilevel_exact.fronts import staircase
from bilevel_exact.fronts.archive import Archive
from bilevel_exact.fronts.proof import Proof
from bilevel_exact.solver.scheduler import Scheduler
from bilevel_exact.solver.search import Purpose, Search


def new_search(instance, start=()):
    search = Search(Archive(instance, Clock()), Proof(instance), np.random.default_rng(0))
    for point in start:
        search.archive.offer(point.allocation)
    return search


class MadeUpTask:
    def __init__(self, search, steps, relative_gap, estimate, cost):
        self.search, self.steps, self.relative_gap = search, steps, relative_gap
        self.estimate, self.cost, self.spent, self.looked = estimate, cost, 0.0, False

    @property
    def remaining_seconds(self):
        return self.cost - self.spent if self.spent else self.estimate

    def advance(self, seconds):
        self.spent = min(self.cost, self.spent + seconds)
        if self.spent == self.cost:
            self.search.close(self.steps, self.relative_gap)
        return self.spent == self.cost

    def limit_to(self, steps, relative_gap):
        self.steps, self.relative_gap, self.cost = steps, relative_gap, self.spent + 0.5

    def look_for_designs(self, seconds):
        self.looked = True


@pytest.fixture
def planned(ovarian_run):
    def plan(estimate, cost=None):
        result = bx.read_result(ovarian_run)
        search, tasks = new_search(result.instance, result.front), []

        def build(steps, relative_gap):
            tasks.append(
                MadeUpTask(search, steps, relative_gap, estimate(steps), cost or estimate(steps))
            )
            return tasks[-1]

        return Scheduler(search, build, 0.01), search.remaining(staircase.EVERYTHING, 1e-11), tasks

    return plan


@pytest.mark.parametrize(("single", "searches"), [(1.0, 18), (50.0, 2)])
def test_steps_go_apart_only_if_that_is_cheaper(planned, single, searches):
    """Every group looks equally costly, so that halving alone never pays. The G end is apart."""
    scheduler, steps, tasks = planned(lambda steps: single if len(steps) == 1 else 100.0)
    scheduler.solve(steps, 1e-11, 30, Purpose.FINAL_PROOF)
    assert sum(task.spent > 0 for task in tasks) == searches
    assert not len(scheduler.search.remaining(steps, 1e-11))


def test_one_hard_step_does_not_hold_up_the_others(planned):
    scheduler, steps, tasks = planned(lambda steps: 1e9 if np.isinf(steps[-1, 0]) else 0.1)
    scheduler.solve(steps, 1e-11, 2, Purpose.FINAL_PROOF)
    assert np.array_equal(scheduler.search.remaining(steps, 1e-11), steps[-1:])
    assert [len(task.steps) for task in tasks if task.looked] == [1]
    assert scheduler.search.backlog == 1e9


def test_the_cheap_part_of_a_hard_g_end_is_searched_in_full(planned):
    scheduler, steps, _ = planned(lambda steps: 0.1 if steps[-1, 0] < limit else 1e9)
    floor, last = scheduler.search.instance.floor[0], scheduler.search.archive.points[-1].I
    limit = floor + 1.4 * (last - floor)
    scheduler.solve(steps[-1:], 1e-11, 2, Purpose.FINAL_PROOF)
    reached = scheduler.search.proof.boxes[-2]
    assert reached == pytest.approx([floor + 1.1**3 * (last - floor), steps[-1, 1]])
    assert np.array_equal(scheduler.search.remaining(steps[-1:], 1e-11), steps[-1:])


def test_an_underestimated_search_is_resumed(planned):
    scheduler, steps, tasks = planned(lambda steps: 1.0, cost=60.0)
    for effort in (1, 2, 4, 8):
        scheduler.solve(steps[:1], 1e-11, effort, Purpose.FINAL_PROOF)
    assert [task.spent for task in tasks] == [60.0]


def test_a_search_that_narrows_the_gap_falls_back_to_a_wider_one(planned):
    scheduler, steps, tasks = planned(lambda steps: 1.0, cost=60.0)
    scheduler.solve(steps[:1] / 1.001, 1e-3, 1, Purpose.NARROW_GAP)
    wasted = tasks[0].spent
    assert 1 < wasted < 2  # its estimate, but not the whole budget of four efforts
    assert scheduler.search.backlog == pytest.approx(60 - wasted)
    scheduler.solve(steps[:1] / 1.002, 2e-3, 1, Purpose.NARROW_GAP)
    assert [task.spent for task in tasks] == [wasted + 0.5, 0]
    assert scheduler.search.proof.boxes[0, 0] == steps[0, 0] / 1.002


def test_an_estimate_that_leaps_does_not_end_a_search_that_is_on_time(planned, monkeypatch):
    scheduler, steps, _ = planned(lambda steps: 1.0)
    leaping = property(lambda task: 1e6 if 0 < task.spent < 0.9 else task.cost - task.spent)
    monkeypatch.setattr(MadeUpTask, "remaining_seconds", leaping)
    scheduler.solve(steps[:1] / 1.001, 1e-3, 1, Purpose.NARROW_GAP)
    assert not len(scheduler.search.remaining(steps[:1] / 1.001, 1e-3))


@pytest.mark.parametrize(("seconds_left", "started"), [(np.inf, False), (50, True), (35, False)])
def test_a_proof_that_barely_fits_the_time_limit_starts_early(planned, seconds_left, started):
    scheduler, steps, tasks = planned(lambda steps: 40.0)
    clock = SimpleNamespace(elapsed=0.0, remaining=seconds_left, stopped=False)
    scheduler.search.archive.clock = clock
    scheduler.solve(steps[:1], 1e-11, 1, Purpose.FINAL_PROOF)
    assert (tasks[0].spent == 40) == started


@pytest.mark.parametrize(("paces", "started"), [((0.5, 2.0), True), ((2.0, 0.5), False)])
def test_a_time_limit_is_judged_by_the_recent_pace(planned, paces, started):
    """A pace is the work done in a second. The proof needs 600, and 400 seconds are left."""
    scheduler, steps, tasks = planned(lambda steps: 600.0)
    clock = SimpleNamespace(elapsed=0.0, remaining=400.0, stopped=False)
    scheduler.search.archive.clock, earlier = clock, SimpleNamespace(spent=0.0)

    def work_at(pace):
        clock.elapsed += 10
        earlier.spent += 10 * pace

    for pace in [paces[0]] * 12 + [paces[1]] * 3:
        scheduler._run_timed(earlier, work_at, pace)
    scheduler.solve(steps[:1], 1e-11, 100, Purpose.FINAL_PROOF)
    assert (tasks[0].spent == 600) == started
