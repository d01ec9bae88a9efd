"""The proof that boxes are empty. The box (i, g) is the set of designs with I < i and G < g."""

from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from itertools import islice

import numpy as np
from flint import fmpq

from .arithmetic import NEAR, Array, Ball, Refuted, Undecided, exact, product
from .bounds import Bounds, Hint
from .signs import signs
from .walk import Lattice, Tree, nodes, plant
from .worst import Worst

MOST_PATTERNS, MOST_SIGNS = 256, 1000  # in a search; the linear bound has no limit


class Found(Refuted):
    """A design in a box."""

    def __init__(self, x: Array, i: float, g: float) -> None:
        arms = "".join("+" if arm > 0 else "-" for arm in x)
        super().__init__(f"the design {arms} has I < {i:.12g} and G < {g:.12g}")
        self.x = x


class Designs(Bounds):
    def prove(self, hint: Hint, threads: int = 1) -> None:
        """Returns only if the hint's boxes are empty."""
        m = len(self.counts)
        if m == 0:
            self.judge(self.problem.pinned, hint.boxes)
        elif self.flat(hint) or (hint.boxes[:, 1] <= self.cell_floor).all():
            return
        elif hint.search == "lattice" and 0 <= hint.kernel < len(hint.basis) == m <= MOST_PATTERNS:
            self._by_lattice(hint, Lattice(hint.basis, self.counts), threads)
        elif hint.search == "signs" and self.counts.sum() <= MOST_SIGNS:
            self._by_signs(hint)
        else:
            raise Undecided("the linear bound is too weak, and no search is possible")

    def tree(self, hint: Hint, lattice: Lattice) -> Tree:
        return plant(self.form(hint), *self.scaled_limits(hint.scales), lattice)

    def _by_lattice(self, hint: Hint, lattice: Lattice, threads: int) -> None:
        """List the moments that meet the inequality. For those in a box, look for a design."""
        m, kernel = len(self.counts), hint.kernel
        failures: list[BaseException] = []
        # Until the kernel's coordinates are fixed, only the limits on groups can be tested.
        rows, halves = (part[m if kernel else 0 :] for part in self.limits())
        h, basis = self.problem.h[self.first], lattice.basis.astype(float)
        for vector in lattice.basis[:kernel]:
            moved, times = h[vector != 0], vector[vector != 0].astype(object)
            moments = product(moved.T * times, moved, self.problem.tick)
            if moments.any() or (rows[:, :m] @ vector).any():
                raise Undecided("a vector of the kernel changes something")
        tree = lower = self.tree(hint, lattice)
        if kernel:
            box = self.scaled_limits(np.append(1 / self.counts, 0 * self.half))
            lower = plant(Ball(np.zeros((m + 1, m + 1))), *box, lattice)

        def tick() -> None:
            self.problem.tick()
            if failures:
                raise failures[0]

        def search(starts: Array) -> None:
            try:
                for c in nodes(tree, starts, top, kernel, self.mirrored, tick):
                    d = c @ basis
                    c = c[(np.abs(d @ rows[:, :m].T + rows[:, m]) <= halves).all(axis=1)]
                    for start in c[self.doubtful(c @ basis, hint.boxes)]:
                        for below in nodes(lower, start[None], kernel, 0, False, tick):
                            d = below @ basis
                            if len(d := d[(np.abs(d) <= self.counts).all(axis=1)]):
                                self.judge(self.allocation(d[0]), hint.boxes)
                                break  # the others have the same moments
            except BaseException as failure:
                failures.append(failure)  # which ends the other threads
                raise

        starts, top = np.zeros((1, m)), m
        while 0 < len(starts) < 64 * (threads - 1) and top > kernel:  # make work to share
            level = list(islice(nodes(tree, starts, top, top - 1, self.mirrored, tick), 64))
            if len(level) == 64:
                break
            starts, top = np.vstack([starts[:0], *level]), top - 1
        shares = [starts[k :: 4 * threads] for k in range(4 * threads)]
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(search, shares) if threads > 1 else map(search, [starts]))

    def _by_signs(self, hint: Hint) -> None:
        """Branch on the subjects' arms."""
        m, (rows, bounds) = len(self.counts), self.scaled_limits(hint.scales)
        last = np.diag(np.arange(m + 1) == m)
        form = self.form(hint) + rows.T @ rows - (Ball(bounds) @ bounds) * last
        gather = np.eye(m + 1)[:, np.append(m, np.repeat(np.arange(m), self.counts))]
        # Now (d, 1) = gather @ x, where x is the constant 1 and then each free subject's arm.
        if self.mirrored:  # of a design and its mirror image, one has the first subject in arm 1
            gather = np.column_stack([gather[:, 0] + gather[:, 1], gather[:, 2:]])
        leaves = signs(gather.T @ form @ gather, self.problem.tick)
        while batch := list(islice(leaves, 32)):
            d = np.array(batch) @ gather[:m].T
            for k in self.doubtful(d, hint.boxes):
                self.judge(self.allocation(d[k]), hint.boxes)

    def allocation(self, d: Array) -> Array:
        x = np.where(self.problem.pinned == 0, -1, self.problem.pinned)
        for members, total in zip(self.patterns, d, strict=True):
            x[members[: (len(members) + int(total)) // 2]] = 1
        return x

    def judge(self, x: Array, boxes: Array) -> None:
        """Returns only if x is not allowed, is singular, or lies in none of the boxes."""
        problem = self.problem
        if not problem.allows(x) or (sigma := problem.covariance(x)) is None:
            return
        I = (sigma * problem.moments).sum()
        for i, g in boxes:
            if i < np.inf and I >= exact(i) * (1 + NEAR):
                continue
            if g < np.inf and (g <= 0 or self.worst.reaches(sigma, exact(g) * (1 + NEAR))):
                continue
            if (i < np.inf and I >= exact(i) * (1 - NEAR)) or (
                g < np.inf and self.worst.reaches(sigma, exact(g) * (1 - NEAR))
            ):
                raise Undecided("a design is too close to the edge of a box to tell")
            raise Found(x, i, g)

    @cached_property
    def worst(self) -> Worst:
        return Worst(self.problem)

    @cached_property
    def cell_floor(self) -> float:
        """With only p distinct rows in H, one that is split k to l has the variance a/k + b/l."""
        problem, cells = self.problem, dict[str, list[int]]()
        for i, h in enumerate(problem.h):
            cells.setdefault(str(h.tolist()), []).append(i)
            if len(cells) > problem.p:
                return 0.0
        floor = fmpq(0)
        for members in cells.values():
            size, pins = len(members), problem.pinned[members].tolist()
            splits = range(max(1, pins.count(-1)), size + 1 - max(1, pins.count(1)))
            if splits and problem.contains(problem.z[members[0]]):
                floor = max(floor, min(problem.a / k + problem.b / (size - k) for k in splits))
        return float(Ball.of(floor).lower)
