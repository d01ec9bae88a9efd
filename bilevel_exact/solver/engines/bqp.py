"""Closing steps by branch and bound on a binary quadratic program, for models with many terms.

A step is a box I < a, G < b of the two criteria's values, and closing it means proving that it
holds no design (see solver/search.py). A pattern is a group of interchangeable subjects. A cursor
is one depth-first search through a part of the tree, which can be paused. A design that is found
is offered to the archive, which keeps the non-dominated ones.

An arm's information matrix has p(p + 1)/2 distinct entries. When those well outnumber the subjects,
the lattice of designs has no short vectors, and lattice enumeration loses its advantage. The
semidefinite bound then does better, since it sees most of how far every design stays from the
relaxation's optimum. bqp_bound.py states a box of the (I, G) plane as such a program, and the
package bqp/ searches it. The lattice engine hands its steps over where `outperforms_lattice` says.

This search takes two arms with one comparison. Its seconds are nominal ones, counted from the work
done and not read from a clock, so that a run without a time limit is repeatable.
"""

from dataclasses import dataclass

import numpy as np

from bilevel_exact.arrays import Floats, Ints
from bilevel_exact.bqp import tree
from bilevel_exact.bqp.kernel import NODES, SIZE, WORK, Cursor
from bilevel_exact.clock import Clock
from bilevel_exact.geometry.patterns import patterns_of
from bilevel_exact.geometry.space import Space
from bilevel_exact.solver.engines.bqp_bound import BoxProgram
from bilevel_exact.solver.search import Search

# The most free subjects for which the lattice engine has a tree searched. A cursor takes 90 bytes
# for each pair of subjects.
MAX_VARIABLES = 400


@dataclass(frozen=True)
class BranchAndBoundParameters:
    """These affect only the speed.

    Attributes:
        min_patterns: With fewer patterns than this, the lattice's cheap nodes win anyway.
        max_root_variables: The most free subjects for which the root's bound is computed. Its
            cost is cubic in them. Tabu search takes no more than 1,024.
        cursors: How many cursors share a tree, however few the threads are. They are also the
            sample from which the time left is estimated.
        max_leaves: The most leaves that a cursor holds.
        seconds_per_work: The time of one unit of the kernel's work.
        screen_work: The work of screening a leaf, for each of its variables.
        seconds_per_offer: The time of one true evaluation of a design.
        turn_seconds: How long each cursor runs between two looks at the clock and the archive.
        estimation_turns: The first turn of an estimation is this many times shorter than the whole.
        sample_fractions: An estimation may take these fractions of the tree's time and of the
            round's effort.
        longest_sample: It takes no more seconds than this, since most trees are never searched.
        far_beyond: It ends at once if the tree seems to need this many efforts. An early estimate
            can be too high by a large factor.
        keep_factor: A tree whose search would take at most this many times as long as its
            estimation keeps what it has searched so far.
        unseen_power: A short sample usually misses the few subtrees that are far larger than the
            rest. So its estimate is multiplied by this power of the estimate's ratio to the sample.
        patience: A search pauses if, for this fraction of the time that it was given, it has seemed
            to need more than twice that time.
        least_patience: It never pauses for that reason within this many seconds.
    """

    min_patterns: int = 64
    max_root_variables: int = 1000
    cursors: int = 12
    max_leaves: int = 1024
    seconds_per_work: float = 5.5e-10
    screen_work: int = 20
    seconds_per_offer: float = 1e-3
    turn_seconds: float = 0.015
    estimation_turns: int = 8
    sample_fractions: tuple[float, float] = (0.04, 0.08)
    longest_sample: float = 1.2
    far_beyond: float = 100
    keep_factor: float = 4
    unseen_power: float = 0.15
    patience: float = 0.02
    least_patience: float = 1.0


PARAMETERS = BranchAndBoundParameters()


def outperforms_lattice(space: Space) -> bool:
    """Return whether this search is expected to prove more than lattice enumeration.

    This holds when the free subjects number at most 80% of the entries of an information matrix.
    That figure was measured on random instances.
    """
    if space.arms > 2 or len(space.weights) > 1:
        return False
    p, subjects = len(space.moments), space.counts.sum()
    most_subjects = min(PARAMETERS.max_root_variables, 0.8 * (p * (p + 1) // 2))
    if len(space) < PARAMETERS.min_patterns or subjects > most_subjects:
        return False
    # Levels that exclude each other make some entries zero. Different designs then have the same
    # matrices, which the lattice exploits, so the patterns' matrices uu' must be independent.
    gram = (space.rows @ space.rows.T) ** 2
    return bool(np.linalg.matrix_rank(gram, hermitian=True) == len(space))


def estimation_seconds(space: Space) -> float:
    """Return the time that it takes to estimate a tree's time: a dive or two by each cursor."""
    return 1e-2 + 3e-8 * float(space.counts.sum()) ** 3


def evaluation_seconds(search: Search, leaves: int, offers: int = 0) -> float:
    """Return the time that it takes to bound some leaves' criteria, and to offer some of them."""
    return leaves * (2e-6 + 4e-8 * search.instance.p**2) + offers * PARAMETERS.seconds_per_offer


def box_program(search: Search, steps: Floats, clock: Clock, root_only: bool = False) -> BoxProgram:
    """Return the `BoxProgram` for some steps of a run."""
    patterns, space = patterns_of(search.instance), search.relaxation.space
    return BoxProgram(patterns, space, search.relaxed(steps), steps, clock, root_only)


def close_by_root(search: Search, steps: Floats, clock: Clock) -> None:
    """Close as much of each step as a bound at the root can, without any branching.

    The first bound is on I alone. Each later one is aimed at the step that is least closed.
    """
    steps = steps[np.isfinite(steps).any(axis=1)]
    if not len(steps):
        return
    target = np.array([[steps.min(), np.inf]])  # I is at most G, so a limit on G limits I too
    untried = np.isfinite(steps[:, 1])
    while not clock.stopped:
        program = box_program(search, target, clock, root_only=True)
        search.proof.close(program.closed_by_root(steps))
        # For each step, the largest factor by which it can be scaled to lie in a closed box.
        ratios = search.proof.boxes[None] / np.minimum(steps, 1e300)[:, None]
        closed_scale = ratios.min(axis=2).max(axis=1)
        least_closed = closed_scale.argmin()
        if not untried[least_closed] or closed_scale[least_closed] >= 1:
            return
        target = steps[[least_closed]]
        untried[least_closed] = False


@dataclass(eq=False)
class _Subtree:
    """A cursor, with the `fraction` of the whole tree that it has to search."""

    cursor: Cursor
    fraction: float

    @property
    def fraction_left(self) -> float:
        return max(0.0, self.fraction - float(self.cursor.finished_fraction[0]))

    @property
    def fraction_done(self) -> float:
        """During its first dive, a cursor is taken to be about to finish its current node."""
        depth = len(self.cursor.duals) - int(self.cursor.counters[SIZE])
        return float(self.cursor.finished_fraction[0]) or 0.5**depth

    @property
    def work(self) -> int:
        return int(self.cursor.counters[WORK])


class BranchAndBound:
    """One tree that holds every design in `steps`. It is a `Task` for the scheduler.

    Attributes:
        nodes: The nodes visited so far.
        spent: The nominal seconds used so far.
    """

    def __init__(self, search: Search, steps: Floats, relative_gap: float) -> None:
        self.search = search
        self.steps = steps
        self.relative_gap = relative_gap
        self.box_program = box_program(search, steps, search.clock)
        self.nodes = 0
        self.spent = 0.0
        self._work = 0
        self._under_way = False
        self._estimate = np.inf  # of the whole search's seconds, while it is not under way
        self._subtrees: list[_Subtree] = []  # those that are not finished
        self._turn_seconds = 0.0
        self._leaves = np.empty((0, search.instance.n), dtype=np.int64)  # yet to be offered

    @property
    def remaining_seconds(self) -> float:
        """The estimated time left: each cursor's work so far, scaled to what it has left."""
        if not self._under_way:
            return self._estimate
        left = sum(subtree.fraction_left for subtree in self._subtrees)
        begun = [subtree for subtree in self._subtrees if subtree.work]
        left_of_begun = sum(subtree.fraction_left for subtree in begun)
        if not left_of_begun:
            return self.spent * left
        work = sum(one.fraction_left * one.work / one.fraction_done for one in begun)
        return float(work * self.spent / self._work * left / left_of_begun)

    def estimate(self, seconds: float, effort: float) -> None:
        """Search for a moment, to estimate the whole time.

        The moment lasts `seconds`, or longer if both the tree and the round's `effort` are large.
        It is shorter if the tree is far beyond that effort.

        A costly tree then gives up its cursors, and will start again if it is ever searched. Most
        trees that are estimated never are, and together their cursors would fill the memory.
        """
        sample = seconds
        while self.spent < sample:
            if self.advance(max(seconds / PARAMETERS.estimation_turns, self.spent / 2)):
                self._give_up_cursors(0.0)
                return
            if self.search.stopped or self.remaining_seconds > PARAMETERS.far_beyond * effort:
                break
            of_tree, of_effort = PARAMETERS.sample_fractions
            wanted = min(of_tree * self.remaining_seconds, of_effort * effort)
            sample = max(seconds, min(wanted, PARAMETERS.longest_sample))
        if self.remaining_seconds > PARAMETERS.keep_factor * sample:
            unseen = (self.remaining_seconds / sample) ** PARAMETERS.unseen_power
            self._give_up_cursors(unseen * self.remaining_seconds + self.spent)

    def limit_to(self, steps: Floats, relative_gap: float) -> None:
        """Go on with only a part of the steps. What has been searched stays searched."""
        self.steps = steps
        self.relative_gap = relative_gap

    def advance(self, seconds: float) -> bool:
        """Search on for at most about `seconds`. Return True once the steps are closed."""
        search = self.search
        end, last_hopeful = self.spent + seconds, self.spent
        while len(open_steps := search.remaining(self.steps, self.relative_gap)):
            exhausted = self._under_way and not self._subtrees and not len(self._leaves)
            if exhausted and not search.failure:
                search.close(self.steps, self.relative_gap)
                break
            if self.remaining_seconds <= 2 * seconds:
                last_hopeful = self.spent
            patience = max(PARAMETERS.patience * seconds, PARAMETERS.least_patience)
            if search.stopped or self.spent >= min(end, last_hopeful + patience):
                return False
            if not len(self._leaves):
                self._take_turn(open_steps, end - self.spent)
            # If the clock stops first, some leaves are left, and so the steps stay open.
            self._leaves, offers = search.offer_best(self._leaves, self.steps, self.relative_gap)
            self.spent += evaluation_seconds(search, 0, offers)
            search.tick()
        return True

    def look_for_designs(self, seconds: float) -> None:
        """Do nothing. The tree is searched in an arbitrary order, so it is no guide to designs."""

    def _give_up_cursors(self, estimate: float) -> None:
        self._under_way = False
        self._estimate = estimate
        self._subtrees = []

    def _start(self) -> None:
        """Put one cursor at the root. Its first turns are short, so that it splits near there."""
        leaves_per_turn = 1 + PARAMETERS.turn_seconds / evaluation_seconds(self.search, 1)
        buffer_size = int(min(PARAMETERS.max_leaves, leaves_per_turn))
        program, vectors = self.box_program.program, self.box_program.vectors
        root = tree.new_cursor(program, vectors, buffer_size, greedy=False)
        self._subtrees = [_Subtree(root, 1.0)]
        self._turn_seconds = 10 * len(program.form) ** 2 * PARAMETERS.seconds_per_work
        self._under_way = True

    def _take_turn(self, steps: Floats, seconds: float) -> None:
        """Run every cursor once, on the threads, for at most `seconds` in all."""
        if not self._under_way:
            self._start()
        cursors = [subtree.cursor for subtree in self._subtrees]
        self._turn_seconds = min(2 * self._turn_seconds, PARAMETERS.turn_seconds)
        seconds_each = min(self._turn_seconds, seconds / len(cursors))
        work = int(seconds_each / PARAMETERS.seconds_per_work) + 1

        threshold = self.box_program.threshold(steps)

        def run(cursor: Cursor) -> tuple[bool, Ints]:
            finished = tree.search(cursor, threshold, work)
            leaves = tree.take_leaves(cursor)
            cursor.counters[WORK] += PARAMETERS.screen_work * leaves.size
            return finished, self.box_program.screened(leaves, steps) if len(leaves) else leaves

        before = _total_counters(cursors)
        finished, passed = zip(*self.search.run_all(run, cursors), strict=True)
        done = _total_counters(cursors) - before

        self._leaves = self.box_program.allocations(np.vstack(passed))
        self.nodes += int(done[NODES])
        self._work += int(done[WORK])
        self.spent += float(done[WORK]) * PARAMETERS.seconds_per_work
        self.spent += evaluation_seconds(self.search, len(self._leaves))
        outcomes = zip(self._subtrees, finished, strict=True)
        self._subtrees = [subtree for subtree, ended in outcomes if not ended]
        self._split_subtrees()

    def _split_subtrees(self) -> None:
        """Split the largest pending branches off, so that cursors have about equal fractions."""
        wanted = max(PARAMETERS.cursors, self.search.threads)
        # A new cursor's only pending branch is the whole of its own subtree.
        begun = [subtree for subtree in self._subtrees if subtree.work]
        while begun and len(self._subtrees) < wanted:
            largest = max(begun, key=lambda subtree: tree.largest_branch(subtree.cursor))
            fraction = tree.largest_branch(largest.cursor)
            left = sum(subtree.fraction_left for subtree in self._subtrees)
            if fraction == 0 or fraction < left / (2 * wanted):
                return
            largest.fraction -= fraction
            self._subtrees.append(_Subtree(tree.split(largest.cursor), fraction))


def _total_counters(cursors: list[Cursor]) -> Ints:
    return np.asarray(np.sum([cursor.counters for cursor in cursors], axis=0))
