"""The proof that boxes are empty. The box (i, g) is the set of designs with I < i and G < g."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from flint import fmpq

from .arithmetic import NEAR, ULP, Array, Ball, Refuted, Undecided, exact, product, whitening
from .problem import Problem
from .walk import Lattice, Tree, nodes, plant
from .worst import Worst

MOST_PATTERNS = 256  # for a walk; the linear bound has no limit


class Found(Refuted):
    """A design in a box."""

    def __init__(self, x: Array, i: float, g: float) -> None:
        arms = "".join("+" if arm > 0 else "-" for arm in x)
        super().__init__(f"the design {arms} has I < {i:.12g} and G < {g:.12g}")
        self.x = x


class Hint(NamedTuple):
    """A way to prove some boxes empty. Any finite numbers will do, so none is trusted."""

    boxes: Array
    weights: Array  # of I, then of each witness's variance
    centre: Array  # an x, in fractions of a subject, near which the bound is to be close
    stretch: float  # 1 touches the criteria at the centre; more is closer at the box's edge
    pulls: Array  # multipliers of the groups' limits
    shifts: Array  # multipliers of d² = 1, for the patterns of one subject
    scales: Array  # roots of the multipliers of the squared limits: the patterns', then the groups'
    basis: Array  # of the integer vectors d; with no rows if the linear bound is to be enough
    kernel: int  # how many of its first rows change neither the arms' moments nor a group's sum


class Designs:
    """Free subjects with the same h and stratum form a pattern; d is the sum of x over each.

    Criteria are the same in any coordinates. In those of `u`, H'H is within NEAR of the identity.
    """

    def __init__(self, problem: Problem, witnesses: Array) -> None:
        self.problem, self.worst, tick = problem, Worst(problem), problem.tick
        alike: dict[tuple, list[int]] = {}
        for i in np.flatnonzero(problem.pinned == 0).tolist():
            tick()
            alike.setdefault((problem.stratum[i], str(problem.h[i].tolist())), []).append(i)
        self.patterns = list(alike.values())
        self.first = np.array([members[0] for members in self.patterns], dtype=int)
        self.counts = np.array([len(members) for members in self.patterns], dtype=int)
        self.group = 1 + problem.stratum[self.first]

        # Each group's sum of d lies within `half` of `middle`.
        free, placed = (problem.group_sizes(problem.pinned == arm) for arm in (0, 1))
        least, most = np.maximum(problem.least - placed, 0), np.minimum(problem.most - placed, free)
        self.middle, self.half = least + most - free, most - least
        self.mirrored = problem.a == problem.b and not (problem.pinned.any() or self.middle.any())

        transform = whitening(product(problem.h.T, problem.h, tick), tick)
        if transform is None:
            raise Refuted("every design is singular")
        u, self.w = (self._balls(h, transform) for h in (problem.h, problem.members(witnesses)))
        self.moments = Ball.of(
            product(transform.T, product(problem.moments, transform, tick), tick)
        )
        self.everyone, self.u = u, u[self.first]
        # A and B where d = 0. A design's are these, minus and plus Σ d uu'/2.
        self.arms = [(u.T * ((1 + sign * problem.pinned) / 2)) @ u for sign in (-1, 1)]
        self.variances = Ball.of(problem.a), Ball.of(problem.b)
        # Any α² ≤ a and β² ≤ b will do for Lemma 3.
        self.roots = [np.nextafter(np.sqrt(weight.lower), 0) for weight in self.variances]

    def _balls(self, h: Array, transform: Array) -> Ball:
        whole = Ball(np.empty(h.shape))
        for i in range(0, len(h), 256):
            part = Ball.of(product(h[i : i + 256], transform, self.problem.tick))
            whole.middle[i : i + 256], whole.radius[i : i + 256] = part.middle, part.radius
        return whole

    def limits(self) -> tuple[Array, Array]:
        """Every allowed design has |rows @ (d, 1)| ≤ halves."""
        m, groups = len(self.counts), np.arange(len(self.half))[:, None]
        sums = np.column_stack([(groups == 0) | (groups == self.group), -self.middle])
        return np.vstack([np.eye(m, m + 1), sums]), np.append(self.counts, self.half)

    def inequality(self, hint: Hint) -> tuple[Ball, Ball, Ball, Ball, Ball]:
        """Lemma 3: a design in the boxes has constant + slopes·d + tr(KWK')/(1 + NEAR) ≤ 0.

        Here K = K₀ + Σ d u g'. Returns the constant, the slopes, K₀, the g and W.
        """
        u, (A, B), (alpha, beta), weights = self.u, self.arms, self.roots, np.abs(hint.weights)
        W = weights[0] * self.moments + (self.w.T * weights[1:]) @ self.w
        # tr(ΣW) is a weighted sum of I and of variances, and none of these exceeds G.
        cutoffs = weights[0] * Ball(hint.boxes.min(axis=1))
        if weights[1:].any():
            cutoffs += Ball(weights[1:]).sum() * hint.boxes[:, 1]
        S, T = map(Ball, self._guess_at_centre(hint))
        constant = _inner(2 * (alpha * S + beta * T), W) - cutoffs.upper.max()
        constant -= _inner(A @ S, S @ W) + _inner(B @ T, T @ W)
        slopes = 0.5 * ((u @ (S @ W @ S.T - T @ W @ T.T)) * u).sum()
        # For each group, pull·(its sum of d - middle) ≤ |pull|·half.
        constant -= Ball(hint.pulls) @ self.middle + Ball(np.abs(hint.pulls)) @ self.half
        slopes += Ball(hint.pulls[self.group]) + hint.pulls[0]
        K = (Ball(alpha) - beta) * np.eye(self.problem.p) - A @ S + B @ T
        return constant, slopes, K, 0.5 * u @ (S + T), W

    def _guess_at_centre(self, hint: Hint) -> list[Array]:
        u, shares = self.everyone.middle, ((1 - hint.centre) / 2, (1 + hint.centre) / 2)
        pairs = zip(self.roots, shares, strict=True)
        return [hint.stretch * root * np.linalg.inv((u.T * share) @ u) for root, share in pairs]

    def flat(self, hint: Hint) -> bool:
        """Whether no d can meet the inequality even without its square."""
        constant, slopes, *_ = self.inequality(hint)
        return bool((constant + slopes @ Ball(0 * self.counts, self.counts)).lower > 0)

    def tree(self, hint: Hint, lattice: Lattice) -> Tree:
        rows, halves = self.limits()
        bounds = (Ball(np.abs(hint.scales)) * halves).size
        return plant(self.form(hint), Ball(hint.scales[:, None]) * rows, bounds, lattice)

    def form(self, hint: Hint) -> Ball:
        """The inequality as x'(form)x ≤ 0, where x = (d, 1)."""
        constant, slopes, K, g, W = self.inequality(hint)
        W = W * Ball.of(1 / (1 + NEAR))
        shifts = np.where(self.counts == 1, hint.shifts, 0)  # where d² - 1 = 0
        squares = (self.u @ self.u.T) * (g @ W @ g.T) + np.diag(shifts)
        slopes = (0.5 * slopes + ((self.u @ K @ W) * g).sum()).reshape(-1, 1)
        constant = (constant + _inner(K, K @ W) - Ball(shifts).sum()).reshape(1, 1)
        blocks = [[squares, slopes], [slopes.T, constant]]
        middle = np.block([[part.middle for part in row] for row in blocks])
        return Ball(middle, np.block([[part.radius for part in row] for row in blocks]))

    def prove(self, hint: Hint, threads: int = 1) -> None:
        """Returns only if the hint's boxes are empty."""
        m = len(self.counts)
        if m == 0:
            self.judge(self.problem.pinned, hint.boxes)
        elif not (self.flat(hint) or (hint.boxes[:, 1] <= self.cell_floor).all()):
            if len(hint.basis) != m or m > MOST_PATTERNS or not 0 <= hint.kernel < m:
                raise Undecided("the linear bound is too weak, and there is no basis to walk on")
            self._walk(hint, Lattice(hint.basis, self.counts), threads)

    def _walk(self, hint: Hint, lattice: Lattice, threads: int) -> None:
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
            box = Ball(np.eye(m, m + 1)) * (1 / self.counts[:, None])
            lower = plant(Ball(np.zeros((m + 1, m + 1))), box, np.full(m, 1 + ULP), lattice)

        def tick() -> None:
            self.problem.tick()
            if failures:
                raise failures[0]

        def search(starts: Array) -> None:
            try:
                for c in nodes(tree, starts, top, kernel, self.mirrored, tick):
                    d = c @ basis
                    c = c[(np.abs(d @ rows[:, :m].T + rows[:, m]) <= halves).all(axis=1)]
                    for guess in (_guess_inverse, _guess_inverse_if_indefinite):
                        c = c[~self._outside(c @ basis, hint.boxes, guess)] if len(c) else c
                    for start in c:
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

    def _outside(self, d: Array, boxes: Array, guess: Callable[[Array], Array]) -> Array:
        """Which rows of d floats can place outside the boxes: A⁻¹ ⪰ Y + Y' - Y'AY for any Y."""
        p, below = self.problem.p, Ball(0.0)
        moved = (d / 2 @ self._products).reshape(len(d), p, p)
        for weight, arm, by in zip(self.variances, self.arms, (-moved, moved), strict=True):
            A = arm + by
            Y = guess(A.middle)
            below += weight * (-(Y.swapaxes(1, 2) @ A @ Y) + 2 * Y)
        values = (below.reshape(-1, p * p) @ self._criteria).lower
        I, G = values[:, :1], values.max(axis=1, keepdims=True)
        return ((I >= boxes[:, 0]) | (G >= boxes[:, 1])).all(axis=1)

    @cached_property
    def _products(self) -> Ball:
        return (self.u[:, :, None] * self.u[:, None]).reshape(len(self.counts), -1)

    @cached_property
    def _criteria(self) -> Ball:
        """A column for M, and one for each witness's ww'."""
        parts = self.moments[None], self.w[:, :, None] * self.w[:, None]
        middle, radius = np.vstack([x.middle for x in parts]), np.vstack([x.radius for x in parts])
        return Ball(middle, radius).reshape(len(middle), -1).T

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


def _guess_inverse(matrices: Array) -> Array:
    return np.linalg.inv(matrices + 1e-9 * np.eye(matrices.shape[-1]))


def _guess_inverse_if_indefinite(matrices: Array) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    return vectors / np.maximum(values, 1e-9)[:, None] @ vectors.swapaxes(1, 2)


def _inner(x: Ball, y: Ball) -> Ball:
    """tr(x'y)."""
    return (x * y).sum().sum()
