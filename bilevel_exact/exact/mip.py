"""The reference engine: outer approximation with Pyomo. Only "infeasible" closes a step."""

from dataclasses import replace

import numpy as np

from bilevel_exact import tolerances
from bilevel_exact.arrays import Bools, Floats, Ints
from bilevel_exact.clock import Clock
from bilevel_exact.errors import SolverError
from bilevel_exact.exact.search import Failure, Search
from bilevel_exact.formulations.designs import UserConstraint, building_seconds
from bilevel_exact.formulations.solver import Solver
from bilevel_exact.formulations.subproblem import Cut, Subproblem
from bilevel_exact.geometry.ellipsoid import enclose
from bilevel_exact.geometry.patterns import patterns_of, single_subjects
from bilevel_exact.geometry.reduction import MAX_PATTERNS, Basis, kernel_first, reduce
from bilevel_exact.geometry.space import Space

_FIRST_WITNESSES = 3
_REUSED_CUTS = 40
_EXPLORED, _EXPLORED_PATTERNS = 30, 40
# The solver may stop this far from the scaled optimum: every design found is put to use.
_LOOSE_GAP = 0.3


class MipEngine:
    """With `by_subject`, or a user's constraint, subjects are not merged and arms not mirrored."""

    resolution = tolerances.MIP_RESOLUTION
    first_effort = 30.0

    def __init__(
        self,
        search: Search,
        solver: str,
        constraint: UserConstraint | None = None,
        by_subject: bool = False,
    ) -> None:
        instance = search.instance
        self.search, self.constraint = search, constraint
        self.solver = Solver(solver, proving=True)
        self.by_subject = by_subject or constraint is not None
        self.patterns = (
            single_subjects(instance.constraints) if self.by_subject else patterns_of(instance)
        )
        space = Space.of(instance, self.patterns)
        self.space = replace(space, symmetric=space.symmetric and not self.by_subject)
        self.warm_effort = min(2.0, 2e-4 * instance.n**2)
        self._ideal = float(space.shares[1] - space.shares[0])  # E's eigenvalues at the floor
        self._basis: Basis | None = None
        self._cuts: list[Cut] = []
        self._seen: set[bytes] = set()  # the designs that the present model has returned
        self._subproblem: Subproblem | None = None

    def solve(self, steps: Floats, shrink: float, effort: float, hunt: bool) -> float:
        """Each step gets `effort` seconds; without `hunt`, all of them share it."""
        search, start = self.search, self.search.clock.elapsed
        overall = search.clock if hunt else search.clock.within(effort)
        for step in steps:
            clock = overall.within(effort)
            while not (search.stopped or clock.stopped):
                parts = search.remaining(step[None], shrink)
                if not len(parts):
                    break
                try:
                    self._iterate(parts[0], shrink, clock)
                except SolverError as error:
                    search.failure = Failure("solver_error", str(error))
                search.tick()
        return search.clock.elapsed - start

    def subproblem(self, step: Floats) -> Subproblem:
        """The model for a step: the last one with new bounds if that suits, else a new one."""
        if self._subproblem and self._subproblem.suits(step):
            self._subproblem.move_to(step)
            return self._subproblem
        space, witnesses, clock = self.space, self.search.archive.witnesses, self.search.clock
        tightest = witnesses.w
        if len(space) <= MAX_PATTERNS:
            basis = self._basis or kernel_first(space, clock)
            ellipsoid = enclose(space, self.search.relaxed(step[None]), step[None], basis.kernel)
            self._basis = reduce(basis, ellipsoid.rows, 0.05, clock)
            tightest = ellipsoid.w[np.argsort(-ellipsoid.weights[1:])]
        problem = Subproblem(space, self._basis, self.search.instance.floor, step)
        if np.isfinite(step[1]) or self.by_subject:
            for w in tightest[:_FIRST_WITNESSES]:
                problem.add_witness(w)
        for cut in self._cuts[-_REUSED_CUTS:]:
            problem.add_cut(cut)
        if self.by_subject:
            problem.add_subjects(self.patterns, self.constraint, self.solver.quadratic)
        self._subproblem = problem
        self._seen.clear()
        return problem

    def _iterate(self, step: Floats, shrink: float, clock: Clock) -> None:
        """One solve, which closes the step, improves the archive or tightens the model."""
        search = self.search
        if building_seconds(self.space) > search.clock.remaining:
            search.failure = Failure("time_limit", "too little time was left to build a model")
            return
        problem = self.subproblem(step)
        outcome = self.solver.solve(problem.model, clock, absolute_gap=_LOOSE_GAP)
        if outcome.status == "infeasible":
            search.proof.close(step[None])
        elif outcome.status == "error":
            raise SolverError(outcome.message)
        elif outcome.status == "stopped" and clock.remaining > 0.1 and not clock.interrupted:
            search.failure = Failure("time_limit", "the solver stopped at a limit of its own")
        if outcome.loaded:
            self._examine(problem, problem.solution(), shrink)

    def _examine(self, problem: Subproblem, d: Ints, shrink: float) -> None:
        x = self.patterns.allocation(d)
        if (np.abs(d) > self.space.counts).any() or self.search.instance.constraints.violation(x):
            raise SolverError(f"solver {self.solver.name} returned a design that is not allowed")
        if problem.user and not problem.user.allows(x):
            problem.exclude(d)
            return
        self.search.archive.offer(x)
        if d.tobytes() in self._seen:
            # Its tolerances let the solver past the cuts. The design is matched or singular,
            # and so in no later step either.
            deciding = self._deciding_patterns(d, problem.step[1])
            if deciding.all() or not deciding.any():
                problem.exclude(d)
            else:
                problem.exclude_ties(d, deciding)
            return
        self._seen.add(d.tobytes())
        problem.tighten_at(d)
        self._cut_off(problem, d, shrink)
        if len(self.space) <= _EXPLORED_PATTERNS:
            self._explore(problem, d, shrink)

    def _explore(self, problem: Subproblem, d: Ints, shrink: float) -> None:
        """Cut off nearby designs that the model admits, each of which would cost a solve."""
        pool, visited = np.empty((0, len(d)), dtype=np.int64), {d.tobytes()}
        for _ in range(_EXPLORED):
            pool = np.vstack([pool, self.space.neighbours(d)])
            strain = problem.strain(pool)
            pool = pool[np.argsort(strain)[: np.count_nonzero(strain < 1)]]
            d = next((near for near in pool if near.tobytes() not in visited), d)
            if d.tobytes() in visited or self.search.stopped:
                return
            visited.add(d.tobytes())
            if self.constraint is None:  # else only the solver knows whether it is allowed
                self.search.archive.offer(self.patterns.allocation(d))
            self._cut_off(problem, d, shrink)

    def _cut_off(self, problem: Subproblem, d: Ints, shrink: float) -> None:
        """Add the cuts that d breaks in what is left of the model's step."""
        parts = self.search.remaining(problem.step[None], shrink)
        if not len(parts):
            return
        step = parts[0]
        if problem.suits(step):
            problem.move_to(step)
        shares, directions = np.linalg.eigh(self.space.difference(d))
        if 1 - np.abs(shares).max() < 2 * tolerances.OUTLIER:
            self._require_regular(problem, directions)
        forms = {"I": (np.diag(self.space.moments), step.min())}
        if np.isfinite(step[1]):
            w = self._worst_subject(shares, directions)
            used = ((shares - self._ideal) * (w @ directions)) ** 2
            if used.sum() > problem.centre.slack(w @ w, step[1]):
                problem.add_witness(w)
            forms["G"] = (np.outer(w, w), step[1])
        for criterion, (form, limit) in forms.items():
            if cut := self._cut(criterion, form, limit, shares, directions):
                self._cuts.append(cut)
                problem.add_cut(cut)

    def _sizes(self, e: Floats) -> Floats:
        """Σ's eigenvalues, for those of E."""
        return np.asarray(2 * self.space.shares**2 @ (1 / np.array([1 - e, 1 + e])))

    def _worst_subject(self, shares: Floats, directions: Floats) -> Floats:
        instance = self.search.instance
        covariance = (directions * self._sizes(np.clip(shares, 5e-7 - 1, 1 - 5e-7))) @ directions.T
        z = instance.region.worst_case(instance.whitening.in_terms(covariance)).z
        return instance.whitened(z[None])[0]

    def _cut(
        self, criterion: str, form: Floats, limit: float, shares: Floats, directions: Floats
    ) -> Cut | None:
        """The tangent of tr(form·Σ), which is convex in E, where it meets `limit` on the way to E.

        `shares` and `directions` are E's eigenvalues and vectors. None if E is within the limit.
        """
        form = directions.T @ form @ directions

        def value(part: float) -> float:
            return float(form.diagonal() @ self._sizes(self._ideal + part * way))

        way = np.clip(shares, 1e-6 - 1, 1 - 1e-6) - self._ideal
        low, high = 0.0, 1.0
        if value(high) < limit:
            return None
        for _ in range(30):
            middle = (low + high) / 2
            low, high = (middle, high) if value(middle) < limit else (low, middle)
        return self._tangent(criterion, form, self._ideal + high * way, directions)

    def _tangent(self, criterion: str, form: Floats, e: Floats, directions: Floats) -> Cut:
        """At the matrix with eigenvalues `e`. `form` is in the coordinates of its `directions`."""
        a, b = 2 * self.space.shares**2
        slope = form * (a / np.outer(1 - e, 1 - e) - b / np.outer(1 + e, 1 + e))
        rows, offset = self.space.rows @ directions, directions.T @ self.space.offset @ directions
        value = form.diagonal() @ self._sizes(e)
        constant = value - slope.diagonal() @ e + (slope * offset).sum()
        return Cut(criterion, ((rows @ slope) * rows).sum(axis=1), float(constant))

    def _deciding_patterns(self, d: Ints, cutoff: float) -> Bools:
        """Patterns such that every design that agrees with d on them has G above `cutoff`.

        The others, however they move, cannot bring the worst subject's tangent at d down to it.
        If a model fits each level on its own, that level alone decides G, and designs tie in
        thousands. With no such argument, all patterns are deciding.
        """
        shares, directions = np.linalg.eigh(self.space.difference(d))
        deciding = np.ones(len(d), dtype=bool)
        if 1 - np.abs(shares).max() > tolerances.WELL_CONDITIONED:
            w = self._worst_subject(shares, directions) @ directions
            _, gradient, constant = self._tangent("G", np.outer(w, w), shares, directions)
            room = constant + gradient @ d - cutoff * (1 + tolerances.MIP_RESOLUTION / 2)
            falls = np.abs(gradient) * 2 * self.space.counts
            order = np.argsort(falls)
            deciding[order] = np.cumsum(falls[order]) >= room
        return deciding

    def _require_regular(self, problem: Subproblem, directions: Floats) -> None:
        """An arm that misses a direction needs one of the subjects who have a part in it."""
        rows, space, pinned = self.search.instance.whitening.rows, self.space, self.patterns.pinned
        for arm, direction in ((1, directions[:, 0]), (-1, directions[:, -1])):
            parts = space.counts * (space.rows @ direction) ** 2
            helpful = parts > tolerances.OUTLIER / (4 * len(space))
            if ((rows[pinned == arm] @ direction) ** 2).sum() < tolerances.OUTLIER / 4:
                joined = problem.linear(np.append(arm * helpful, space.counts @ helpful) / 2)
                problem.model.cuts.add(joined >= 1)
