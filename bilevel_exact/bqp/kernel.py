"""The compiled depth-first search that lists the x in {-1, 1}ⁿ with x'Qx below a threshold.

**Branching.** A branch sets x_j = x_i or x_j = -x_i, which merges two variables. So every node is a
program of the same kind with one variable fewer, and its `size` is its number of variables. This is
the branching of Biq Mac (Rendl, Rinaldi and Wiegele, 2010). Variable 0 is always 1.

**Bounding.** Let Q⁰ be Q with a zero diagonal. At each node the mixing method (mixing.py) solves
the semidefinite relaxation roughly. The node's *shortfall* is how far that relaxation's bound lies
below the threshold. If it is small, all the node's x are listed by an enumeration (enumeration.py),
which usually finds none. Otherwise the node branches. Only an enumeration or a linear constraint
ends a node, so the relaxation decides the speed of a search, and never its truth. A *leaf* is an x
that an enumeration has listed.

Biq Mac ends a node only once its shortfall is negative, which takes five or six more
branchings. It also strengthens the relaxation with triangle inequalities. They are left out here:
on the published instances with 20 terms, the root's multipliers did not make the tree smaller.
"""

from typing import NamedTuple

import numpy as np

from bilevel_exact.arrays import Floats, Ints
from bilevel_exact.bqp.enumeration import TOO_MANY, Workspace, enumerate_below, write_solution
from bilevel_exact.bqp.mixing import mixing_sweep
from bilevel_exact.compiled import kernel, part
from bilevel_exact.simd import load, store, total

# The positions in `Cursor.counters`.
SIZE = 0  # the number of variables of the current node
FINISHED = 1  # 1 if nothing is left to do below the current node
NODES = 2  # the nodes visited so far
WORK = 3  # the work done so far, roughly in multiplications
FOUND = 4  # the leaves in the buffer

# The positions in a row of `Cursor.branches`. The branch is x[DROPPED] = SIGN * x[KEPT].
KEPT = 0
DROPPED = 1
SIGN = 2
PENDING = 3  # 1 if the side with the other sign has yet to be searched


class SearchParameters(NamedTuple):
    """These affect only the speed. They were tuned on the published instances with 20 terms."""

    # The sweeps of the mixing method at each node, which starts from its parent's vectors.
    sweeps: int = 12
    # The power of a variable's dual value in its branching score.
    dual_power: int = 8
    # The first value of `Cursor.reach`, and the factor by which one enumeration changes it.
    first_reach: float = 4.0
    reach_step: float = 1.02
    # Only an enumeration whose shortfall is above this fraction of the reach changes the reach.
    telling_shortfall: float = 0.75
    # A node with at most this many variables is enumerated whatever its shortfall. At least 1.
    always_enumerated: int = 4
    # An enumeration should cost about this many times the rest of the work at its node.
    enumeration_ratio: float = 5.0


PARAMETERS = SearchParameters()


class Cursor(NamedTuple):
    """The whole state of one depth-first search, which can therefore be paused or copied.

    The current node's variables are the first `size`, so its program is the leading block of
    `form` and `sums`. Arrays that are indexed by size hold an entry for each node on the path from
    the root. With n variables and m linear constraints:

    Attributes:
        form: Q⁰, of shape (n, n), with zero columns added up to a multiple of WIDTH.
        sums: The constraints' coefficients, of shape (n, m).
        low: The constraints' lower bounds, of shape (m,).
        high: Their upper bounds.
        traces: tr(Q), by size.
        vectors: The relaxation's unit vectors, by size, each set of shape (n, WIDTH).
        branches: The branch taken, by size.
        kept_form: The kept variable's row of `form` before the merge, by size.
        kept_sums: The same for `sums`.
        duals: The length of each vector's gradient, from the last sweep of the mixing method.
        reach: One number: a node is enumerated if its shortfall is at most this many mean duals. It
            rises while enumerations are cheap, and falls while they are costly.
        counters: See the positions above.
        finished_fraction: One number: the fraction of the whole tree that this cursor has
            finished, where each side of a branch counts as half of its parent.
        leaves: A buffer for the x that are found, one in each row.
        greedy: Whether the likelier side of a branch comes first, which finds good x sooner. If
            not, the order is arbitrary, which makes `finished_fraction` a fair measure of progress.
    """

    form: Floats
    sums: Floats
    low: Floats
    high: Floats
    traces: Floats
    vectors: Floats
    branches: Ints
    kept_form: Floats
    kept_sums: Floats
    duals: Floats
    reach: Floats
    counters: Ints
    finished_fraction: Floats
    leaves: Ints
    greedy: bool


@part
def _may_be_feasible(cursor: Cursor, size: int) -> bool:
    """Return whether each constraint can still be met. These sums of small integers are exact."""
    for constraint in range(len(cursor.low)):
        fixed, swing = cursor.sums[0, constraint], 0.0
        for i in range(1, size):
            swing += abs(cursor.sums[i, constraint])
        if fixed + swing < cursor.low[constraint] or fixed - swing > cursor.high[constraint]:
            return False
    return True


@part
def _choose_branch(cursor: Cursor, size: int) -> None:
    """Choose the two variables that the node's branch merges, and the side to search first.

    Merging variables with large duals moves the bound most, and it moves it on both sides if their
    vectors are at right angles. So one is the variable with the largest dual, and the other is
    chosen by its dual and by its angle to the first.
    """
    vectors, duals, branch = cursor.vectors[size], cursor.duals, cursor.branches[size]
    i, best = 0, -1.0
    for j in range(size):
        if duals[j] > duals[i]:
            i = j
    branch[KEPT], branch[DROPPED], branch[SIGN], branch[PENDING] = 0, size - 1, 1, 1
    for j in range(size):
        cosine = total(load(vectors, i, 0) * load(vectors, j, 0))
        score = (duals[j] / duals[i]) ** PARAMETERS.dual_power * (1.001 - cosine * cosine)
        if j != i and score > best:
            best = score
            branch[KEPT], branch[DROPPED] = min(i, j), max(i, j)
            side = cosine if cursor.greedy else np.sin(1e4 * cosine)  # the sine acts as a coin
            branch[SIGN] = 1 if side > 0 else -1


@part
def _swap_dropped_with_last(cursor: Cursor, size: int) -> None:
    """Swap the node's dropped variable with its last, so that its children are a leading block."""
    j, last, form, sums = cursor.branches[size, DROPPED], size - 1, cursor.form, cursor.sums
    for t in range(size):
        form[j, t], form[last, t] = form[last, t], form[j, t]
    for t in range(size):
        form[t, j], form[t, last] = form[t, last], form[t, j]
    for constraint in range(sums.shape[1]):
        sums[j, constraint], sums[last, constraint] = sums[last, constraint], sums[j, constraint]


@part
def _merge(cursor: Cursor, size: int, sign: int) -> None:
    """Add `sign` times the dropped variable to the kept one. A sign of 0 undoes the merge."""
    i, last = cursor.branches[size, KEPT], size - 1
    for t in range(last):
        cursor.form[i, t] = cursor.form[t, i] = (
            cursor.kept_form[size, t] + sign * cursor.form[last, t]
        )
    cursor.form[i, i] = 0.0
    for constraint in range(len(cursor.low)):
        cursor.sums[i, constraint] = (
            cursor.kept_sums[size, constraint] + sign * cursor.sums[last, constraint]
        )


@part
def _descend(cursor: Cursor, size: int) -> None:
    """Make the child that the node's branch names, starting from the node's own vectors."""
    branch, parent, child = cursor.branches[size], cursor.vectors[size], cursor.vectors[size - 1]
    j, sign = branch[DROPPED], branch[SIGN]
    _merge(cursor, size, sign)
    cursor.traces[size - 1] = cursor.traces[size] + 2 * sign * cursor.kept_form[size, size - 1]
    for t in range(size - 1):
        store(child, t, 0, load(parent, size - 1 if t == j else t, 0))


@part
def _branch(cursor: Cursor, size: int) -> None:
    """Choose the node's branch, and save the rows that its children will overwrite."""
    _choose_branch(cursor, size)
    _swap_dropped_with_last(cursor, size)
    kept = cursor.branches[size, KEPT]
    for t in range(size):
        cursor.kept_form[size, t] = cursor.form[kept, t]
    for constraint in range(len(cursor.low)):
        cursor.kept_sums[size, constraint] = cursor.sums[kept, constraint]


@part
def _is_feasible(cursor: Cursor, size: int, x: Ints) -> bool:
    """Return whether the node's variables meet every constraint with the values x."""
    for constraint in range(len(cursor.low)):
        value = 0.0
        for i in range(size):
            value += cursor.sums[i, constraint] * x[i]
        if not cursor.low[constraint] <= value <= cursor.high[constraint]:
            return False
    return True


@part
def _undo_merges(cursor: Cursor, size: int, x: Ints) -> None:
    """Turn the values of the node's variables, at the start of `x`, into those of the root's."""
    for parent in range(size + 1, len(x) + 1):
        branch = cursor.branches[parent]
        x[parent - 1] = x[branch[DROPPED]]
        x[branch[DROPPED]] = branch[SIGN] * x[branch[KEPT]]


@part
def _record_solutions(cursor: Cursor, size: int, count: int, space: Workspace) -> bool:
    """Add the enumeration's feasible solutions to the buffer; none, and False, if it overflows."""
    found = cursor.counters[FOUND]
    for k in range(count):
        if found == len(cursor.leaves):
            return False
        x = cursor.leaves[found]
        write_solution(space, size, k, x)
        if _is_feasible(cursor, size, x):
            _undo_merges(cursor, size, x)
            found += 1
    cursor.counters[FOUND] = found
    return True


@part
def _is_solved(cursor: Cursor, size: int, threshold: float, space: Workspace) -> bool:
    """Relax the node, and enumerate it if that promises to be cheap. Return whether it is done."""
    dual_sum = 0.0
    for _ in range(PARAMETERS.sweeps):
        dual_sum = mixing_sweep(cursor.form, cursor.vectors[size], cursor.duals, size)
    mixing_work = PARAMETERS.sweeps * size * (size + 32)
    cursor.counters[WORK] += mixing_work
    bound = threshold - cursor.traces[size]  # on x'Q⁰x
    shortfall, reach = bound + dual_sum, cursor.reach[0] * dual_sum / size
    if size > PARAMETERS.always_enumerated and shortfall > reach:
        return False

    count, listing_work = enumerate_below(cursor.form, cursor.duals, size, bound, space)
    factor_work = size * size * (size + 256) // 64
    cursor.counters[WORK] += factor_work + listing_work
    if PARAMETERS.telling_shortfall * reach < shortfall <= reach:
        fitting_work = PARAMETERS.enumeration_ratio * (mixing_work + factor_work)
        too_costly = count == TOO_MANY or listing_work > fitting_work
        cursor.reach[0] *= 1 / PARAMETERS.reach_step if too_costly else PARAMETERS.reach_step
    return count != TOO_MANY and _record_solutions(cursor, size, count, space)


@kernel
def search(cursor: Cursor, threshold: float, work: int, space: Workspace) -> bool:
    """Do the work of `tree.search`, with `space` for the enumerations."""
    state, root_size = cursor.counters, len(cursor.duals)
    stop = state[WORK] + work
    while state[SIZE] <= root_size:
        size = state[SIZE]
        if state[WORK] >= stop or 2 * state[FOUND] > len(cursor.leaves):
            return False
        if state[FINISHED]:  # go back to the parent, and on to its other side if that is pending
            state[SIZE] = size = size + 1
            if size > root_size:
                break
            if not cursor.branches[size, PENDING]:
                _merge(cursor, size, 0)
                _swap_dropped_with_last(cursor, size)
                continue
            cursor.branches[size, PENDING] = 0
            cursor.branches[size, SIGN] *= -1
        else:
            state[NODES] += 1
            state[WORK] += 32 * size
            if not _may_be_feasible(cursor, size) or _is_solved(cursor, size, threshold, space):
                cursor.finished_fraction[0] += 0.5 ** (root_size - size)
                state[FINISHED] = 1
                continue
            _branch(cursor, size)
        _descend(cursor, size)
        state[SIZE], state[FINISHED] = size - 1, 0
    return True
