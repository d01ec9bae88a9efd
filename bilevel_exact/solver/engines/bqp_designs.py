"""Looks for designs by tabu search on the steps' binary quadratic programs. It proves nothing.

A *step* is a box I < a, G < b of the two criteria's values. Its program (bqp_bound.py) is one
weighted sum of bounds, which every design in the step keeps below a threshold. A move on that sum
costs far less than one on the true criteria. So the walk stays on the sum, and the few points that
pass the threshold and a screen are then evaluated. Seconds are nominal ones, counted from the work.
"""

from dataclasses import dataclass

import numpy as np

from bilevel_exact.arrays import Floats, Ints
from bilevel_exact.bqp.tabu import TabuSearch
from bilevel_exact.solver.engines import bqp
from bilevel_exact.solver.search import Search


@dataclass(frozen=True)
class DesignSearchParameters:
    """These affect only how good the designs are, and how soon they are found.

    Attributes:
        walks: The number of walks in one step, however few the threads are.
        last_step_every: One search in this many takes the step of least G, where good designs are
            rarest and shorten the proof most. The others take a random step.
        turn_seconds: How long each walk runs between two looks at the clock and the archive.
        seconds_per_move: The time of one move, for each variable.
        moves_per_point: The cost of screening one point that is below the threshold, in moves.
    """

    walks: int = 4
    last_step_every: int = 3
    turn_seconds: float = 0.02
    seconds_per_move: float = 3e-10
    moves_per_point: int = 20


PARAMETERS = DesignSearchParameters()


def look_for_designs(search: Search, steps: Floats, relative_gap: float, effort: float) -> None:
    """Search some of the steps, one at a time, for about `effort` seconds in all."""
    setup = bqp.estimation_seconds(search.relaxation.space)
    seconds = np.sqrt(effort * setup)  # more effort gives both more searches and longer ones
    for number in range(int(effort / (setup + seconds))):
        open_steps = search.remaining(steps, relative_gap)
        if search.stopped or not len(open_steps):
            return
        place = search.rng.integers(len(open_steps)) if number % PARAMETERS.last_step_every else -1
        _search_step(search, open_steps[place][None], steps, relative_gap, seconds)


def _search_step(
    search: Search, step: Floats, wanted: Floats, relative_gap: float, seconds: float
) -> None:
    """Walk on the program of one step, and offer the archive what may lie in any `wanted` one."""
    box = bqp.box_program(search, step, search.clock)
    walks = [TabuSearch(box.program, rng) for rng in search.rng.spawn(PARAMETERS.walks)]
    move_seconds = PARAMETERS.seconds_per_move * len(box.program.form)
    moves = int(min(PARAMETERS.turn_seconds, seconds / len(walks)) / move_seconds) + 1

    def take_turn(walk: TabuSearch, steps: Floats) -> tuple[Ints, int]:
        before = walk.moves
        x = walk.below(box.threshold(steps), moves)
        return box.screened(x, steps), walk.moves - before + PARAMETERS.moves_per_point * len(x)

    while seconds > 0 and not search.stopped and len(left := search.remaining(step, relative_gap)):
        points, work = zip(*search.run_all(take_turn, walks, [left] * len(walks)), strict=True)
        x = _distinct(np.vstack(points))
        _, offers = search.offer_best(box.allocations(x), wanted, relative_gap)
        seconds -= sum(work) * move_seconds + bqp.evaluation_seconds(search, len(x), offers)
        search.tick()


def _distinct(x: Ints) -> Ints:
    """Return the distinct rows. They are compared as strings of bytes, which is fast."""
    as_strings = x.view(np.dtype((np.void, x.shape[1] * x.itemsize)))
    return x[np.unique(as_strings, return_index=True)[1]]
