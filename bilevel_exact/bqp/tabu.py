"""Tabu search (Glover, 1989) for the x in {-1, 1}ⁿ with a small x'Qx. It proves nothing.

Each move flips the variable that lowers x'Qx most, or raises it least. That variable is then *tabu*
for a few moves, which keeps the walk from returning at once. The walk ignores the program's linear
constraints, so it is of use only if Q has a penalty for breaking them.

The walk rounds Q to integers. Its sums then do not drift, and the processor takes many at once.
"""

from typing import NamedTuple

import numpy as np

from bilevel_exact.arrays import Ints
from bilevel_exact.bqp.tree import BinaryProgram
from bilevel_exact.compiled import kernel

_TENURES = (5, 25)  # the range of a *tenure*: the number of moves for which a variable is tabu
_BUFFER_SIZE = 8192

# A move's *key* holds its gain in the high bits, and its variable's number in the low ones. So one
# maximum finds both. A tabu variable's key is lowered below all the others.
_NUMBER_BITS = 10
_LARGEST_GAIN = 2**18
_TABU_PENALTY = 2**30
_PADDING = 32  # whole multiples of this many variables leave the compiled loops no remainder


class _Walk(NamedTuple):
    """The state of a walk. Its arrays are padded with variables that are always tabu.

    Attributes:
        form: Q without its diagonal, in integers whose low bits are zero.
        x: The present point.
        products: form @ x. Flipping variable i lowers x'(form)x by 4·x[i]·products[i].
        tabu_until: The first move in which each variable may be flipped again.
        tenures: Random tenures, which the moves take in turn.
        found: A buffer for the x that are below the bound.
    """

    form: Ints
    x: Ints
    products: Ints
    tabu_until: Ints
    tenures: Ints
    found: Ints


@kernel
def _flip(walk: _Walk, value: int, bound: float, moves: int) -> tuple[int, int]:
    """Make some moves from a point with this `value`, and keep the points below `bound`.

    Returns the number of moves, which is less if the buffer is full, and the number of points.
    """
    x, products, tabu_until, count = walk.x, walk.products, walk.tabu_until, 0
    for move in range(moves):
        best, now = np.int32(-(2**31)), np.int32(move)
        for j in range(len(x)):
            key = x[j] * products[j] + j - _TABU_PENALTY * (tabu_until[j] > now)
            best = max(best, np.int32(key))
        i = best & (2**_NUMBER_BITS - 1)
        value -= 4 * x[i] * products[i]
        x[i] = -x[i]
        row, change = walk.form[i], 2 * x[i]
        for j in range(len(x)):
            products[j] += change * row[j]
        tabu_until[i] = move + walk.tenures[move % _BUFFER_SIZE]
        if value < bound:
            for j in range(len(x)):
                walk.found[count, j] = x[j]
            count += 1
            if count == len(walk.found):
                return move + 1, count
    return moves, count


class TabuSearch:
    """One walk from a random point, for a program of at most 1,024 variables.

    Attributes:
        moves: The moves made so far.
    """

    def __init__(self, program: BinaryProgram, rng: np.random.Generator) -> None:
        self.program, self.moves = program, 0
        self._size = size = len(program.form)
        assert size <= 2**_NUMBER_BITS
        padding = (0, -size % _PADDING)
        off_diagonal = program.form - np.diag(program.form.diagonal())
        unit = np.abs(off_diagonal).sum(axis=1).max() / _LARGEST_GAIN or 1.0
        form = np.pad(np.rint(off_diagonal / unit), padding).astype(np.int32) << _NUMBER_BITS
        self._unit = unit / 2**_NUMBER_BITS
        x = rng.choice(np.array([-1, 1], dtype=np.int32), len(form))
        self._walk = _Walk(
            form=form,
            x=x,
            products=form @ x,
            tabu_until=np.pad(np.zeros(size, dtype=np.int32), padding, constant_values=2**31 - 1),
            tenures=np.minimum(rng.integers(*_TENURES, _BUFFER_SIZE), size // 2 + 1),
            found=np.empty((_BUFFER_SIZE, len(form)), dtype=np.int8),
        )

    def below(self, threshold: float, moves: int) -> Ints:
        """Walk on for at most `moves`, and return the feasible points that seem below `threshold`.

        They are in rows, with x[0] = 1, and may repeat.
        """
        walk, (form, sums, low, high) = self._walk, self.program
        value = int(walk.x.astype(np.int64) @ walk.products)
        moves, count = _flip(walk, value, (threshold - form.trace()) / self._unit, moves)
        self.moves += moves
        walk.tabu_until[: self._size] = np.maximum(walk.tabu_until[: self._size] - moves, 0)
        x = walk.found[:count, : self._size] * walk.found[:count, :1]
        totals = x @ sums.T.astype(np.float32)
        return x[((low <= totals) & (totals <= high)).all(axis=1)]
