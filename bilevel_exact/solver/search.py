"""What the sweep and its engines share: the state of a run, and the `Engine` protocol.

A **step** is an open box I < a, G < b of the criteria's plane, and is stored as its corner (a, b).
An array of steps has one corner in each row. A step is **closed** once it is proven to hold no
design. To work at a **relative gap** g is to ask only for designs that beat every known design by
the factor 1 + g, which means dividing the corners by 1 + g.

I and G are a design's average and worst-case variance. The **archive** holds the non-dominated
designs found so far, and the **sweep** gives the steps between them to an engine, round by round.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from bilevel_exact.arrays import Floats, Ints
from bilevel_exact.clock import Clock
from bilevel_exact.fronts import staircase
from bilevel_exact.fronts.archive import Archive
from bilevel_exact.fronts.proof import Proof
from bilevel_exact.geometry.bounds import cutoffs_of
from bilevel_exact.geometry.patterns import patterns_of
from bilevel_exact.geometry.relaxation import Relaxation, Relaxed
from bilevel_exact.geometry.space import Space
from bilevel_exact.problem.evaluation import lower_bounds

# Steps that only narrow the gap are searched if they cost at most this many times a round's effort.
NARROWING_EFFORTS = 2.0


class Purpose(Enum):
    """Why the sweep asks an engine for some steps."""

    # Closing these steps ends the run. Those that are too hard to close are still searched for
    # good designs.
    FINAL_PROOF = auto()
    # Closing these steps only narrows the proven gap, so those that are too hard are left alone.
    NARROW_GAP = auto()


class Failure(NamedTuple):
    """Why a run has to end before its time is up: the result's status, and a note for the user."""

    status: str
    message: str


@contextmanager
def guiding() -> Iterator[None]:
    """Abandon this block if its arithmetic fails, and go on with the run.

    It is for work that a proof can do without, such as looking for good designs. Abandoning such
    work leaves steps open, which costs time but never makes a claim false.
    """
    with suppress(np.linalg.LinAlgError, ArithmeticError):
        yield


@dataclass(eq=False)
class Search:
    """The state of one run.

    Attributes:
        archive: The non-dominated designs found so far.
        proof: The boxes that are proven to hold no design.
        rng: The source of all the run's random choices.
        threads: How many threads `run_all` uses.
        tick: Engines call this often, so that progress is shown and checkpoints are saved.
        failure: Set by whatever has to end the run early.
        backlog: The seconds that the steps last given to the engine still need; 0 if unknown.
        instance: The problem, as the archive holds it.
    """

    archive: Archive
    proof: Proof
    rng: np.random.Generator
    threads: int = 1
    tick: Callable[[], None] = lambda: None
    failure: Failure | None = field(default=None, init=False)
    backlog: float = field(default=0.0, init=False)
    _pool: ThreadPoolExecutor | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self.instance = self.archive.instance

    @cached_property
    def relaxation(self) -> Relaxation:
        """The continuous relaxation, in which a subject may be divided among the arms."""
        return Relaxation(Space.of(self.instance, patterns_of(self.instance)))

    def relaxed(self, steps: Floats) -> Relaxed:
        """Return the relaxation's optimum for the least box that holds `steps`."""
        # `cutoffs_of` lowers each limit on I to the limit on G, since I is at most G.
        corner = cutoffs_of(steps, 1).max(axis=0)
        return self.relaxation.for_step(corner, self.archive.witnesses, self.clock)

    @property
    def clock(self) -> Clock:
        return self.archive.clock

    @property
    def stopped(self) -> bool:
        """Whether the run has failed, was interrupted or is out of time."""
        return self.failure is not None or self.clock.stopped

    def remaining(self, steps: Floats, relative_gap: float) -> Floats:
        """Return the open parts of `steps` where a design would beat the archive by the gap."""
        current = staircase.steps(self.archive.values) / (1 + relative_gap)
        corners = staircase.intersect(current, steps)
        return corners[~staircase.covered(corners, self.proof.boxes)]

    def offer_best(self, designs: Ints, steps: Floats, relative_gap: float) -> tuple[Ints, int]:
        """Offer the archive each allocation that may lie in the open steps, best first.

        Returns those that are left because the run has stopped, and the number of offers.
        """
        if not len(designs):
            return designs, 0
        values, offers = lower_bounds(self.instance, designs, self.archive.witnesses.w), 0
        while True:
            may_improve = staircase.inside(values, self.remaining(steps, relative_gap))
            values, designs = values[may_improve], designs[may_improve]
            if self.stopped or not len(values):
                return designs, offers
            best = values.prod(axis=1).argmin()
            self.archive.offer(designs[best])
            values[best] = np.inf
            offers += 1

    def close(self, steps: Floats, relative_gap: float) -> None:
        """Record that `steps` were searched completely. Only a complete search may call this.

        Each design in them must have been offered to the archive, or be matched by the archive
        within `relative_gap`. What then remains of the steps holds no design.
        """
        self.proof.close(self.remaining(steps, relative_gap))
        self.tick()

    def run_all(self, function: Callable, *arguments: Any) -> list[Any]:
        """Return `map(function, *arguments)` as a list, computed on the run's threads.

        This gains time only if the function spends it in kernels, which release the GIL.
        """
        if self.threads == 1 or len(arguments[0]) == 1:
            return list(map(function, *arguments))
        if self._pool is None:
            # NumPy's handling of floating-point errors is set for each thread.
            as_in_this_thread = partial(np.seterr, **np.geterr())
            self._pool = ThreadPoolExecutor(self.threads, initializer=as_in_this_thread)
        return list(self._pool.map(function, *arguments))

    def release(self) -> None:
        """End the threads that `run_all` started."""
        if self._pool:
            self._pool.shutdown()


class Engine(Protocol):
    """A method that solves the sweep's steps. An effort is roughly in seconds of one core.

    Attributes:
        resolution: The relative gap at which the engine works when the user asks for no wider one.
        first_effort: The effort of the sweep's first round.
        warm_effort: The effort of the local search before that round.
    """

    resolution: float
    first_effort: float
    warm_effort: float

    def solve(self, steps: Floats, relative_gap: float, effort: float, purpose: Purpose) -> float:
        """Offer the archive the designs in `steps`, and close those steps that are exhausted.

        Returns the effort spent, which is 0 if the effort given was too little to start. An engine
        that can tell also sets `search.backlog`.
        """

    def groups(self, steps: Floats, relative_gap: float, clock: Clock) -> list[Floats] | None:
        """Return the groups of steps that must each go to one worker, or None if any will do."""
