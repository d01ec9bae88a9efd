"""Makes hints for the checker from the solver's own geometry. Nothing here is trusted.

A hint tells the checker how to prove that some boxes of the (I, G) plane hold no design. Its fields
are those of `checker.certificate.Hint`. This file asks the solver for the relaxation, ellipsoid and
basis that it would use itself, and translates them. A poor hint makes the checker slow or makes it
refuse, but cannot make it accept a false claim.

A *witness* is a member of the population, whose variance is a lower bound on G. The solver and the
checker both bound I and each witness's variance under each comparison of the arms.

I is a design's average variance, and G its worst-case variance. A *box* is the set of designs below
a limit on I and a limit on G. There are K arms, and the model has p terms. A *pattern* is a set of
alike subjects. The *relaxation* lets a subject be split between the arms. It is *ideal* if it
reaches the *floors*, the values at which each arm has its best share of everyone. A *shape* is an
ellipsoid with a lattice basis, whose *kernel* changes no criterion. A *slab* is a two-sided limit
on a bound's linear part. See docs/exactness.md.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from bilevel_exact import tolerances
from bilevel_exact.arrays import Floats, Ints
from bilevel_exact.bqp import kernel as bqp_kernel
from bilevel_exact.bqp import tree as bqp_tree
from bilevel_exact.checker.certificate import FORMAT, Case, Hint, Slab
from bilevel_exact.checker.constraints import AllowedDesigns
from bilevel_exact.checker.coordinates import Coordinates
from bilevel_exact.clock import Clock
from bilevel_exact.fronts.proof import Proof
from bilevel_exact.fronts.result import ResultData
from bilevel_exact.geometry.bounds import QuadraticBounds, cutoffs_of
from bilevel_exact.geometry.ellipsoid import Ellipsoid
from bilevel_exact.geometry.patterns import patterns_of
from bilevel_exact.geometry.reduction import MAX_PATTERNS, Basis, has_lattice, kernel_first
from bilevel_exact.geometry.relaxation import Relaxation, Relaxed
from bilevel_exact.geometry.space import Space
from bilevel_exact.problem.witnesses import Witnesses
from bilevel_exact.solver.engines.bqp import outperforms_lattice
from bilevel_exact.solver.engines.bqp_bound import BoxProgram
from bilevel_exact.solver.engines.halves.division import Division, divisions
from bilevel_exact.solver.engines.halves.plan import cheapest_plan
from bilevel_exact.solver.engines.lattice.layout import tree_for
from bilevel_exact.solver.engines.lattice.sampling import estimate_size
from bilevel_exact.solver.engines.lattice.shapes import TreeShape, choose_tree, tune_tree


@dataclass(frozen=True)
class HintParameters:
    """These affect only how soon a result is certified. Times are in seconds of one core.

    Attributes:
        node_seconds: The checker's time for each node of the solver's lattice tree and each
            coordinate. A node also costs as much as 50 coordinates by itself.
        leaf_seconds: Its time for each leaf, arm and term.
        halves_factor: Its time for meeting in the middle, as a multiple of the solver's.
        short_search: A lattice search that costs less than this many overheads is taken at once.
        bqp_work_seconds: Its time for each unit of the work of the solver's binary quadratic
            search.
        design_seconds: Its time for each design and arm, when it lists them all.
        sample: The width of the sample that estimates the size of a lattice tree.
        tuning_sample: The same while a long search is tuned, to tell close estimates apart.
        tuning_fraction: The fraction of a long search's time that goes into tuning it first.
        bqp_probe: The work for which the solver's binary quadratic search is run, to
            estimate the size of its tree.
        bqp_most_branched: With more variables, that search is used only if its root suffices.
        witnesses: How many of the points with the highest floors become witnesses.
        witnesses_if_slow: The same for a model with more than `slow_terms` terms.
        slow_terms: Above this, finding witnesses is slow, and it cannot be interrupted.
        added_witnesses: How many witnesses an optimum of the relaxation adds.
        exchanges: How many times it adds them, for each of about three steps.
        witness_seconds: The most time for finding witnesses.
        accuracy: That of the relaxation. It is finer than a run's, so that a run's bounds are met.
        margin: A box that a linear bound proves is shrunk by this, for the checker's rounding.
    """

    node_seconds: float = 1e-9
    leaf_seconds: float = 3e-8
    halves_factor: float = 1.5
    short_search: float = 4.0
    bqp_work_seconds: float = 1.5e-9
    design_seconds: float = 1e-6
    sample: int = 128
    tuning_sample: int = 768
    tuning_fraction: float = 0.1
    bqp_probe: int = 200_000_000
    bqp_most_branched: int = 400
    witnesses: int = 256
    witnesses_if_slow: int = 32
    slow_terms: int = 40
    added_witnesses: int = 32
    exchanges: int = 4
    witness_seconds: float = 30.0
    accuracy: float = 1e-7
    margin: float = 5e-11


PARAMETERS = HintParameters()


class HintPlan(NamedTuple):
    """A hint, with the estimated seconds of one core that checking it takes."""

    hint: Hint
    seconds: float
    shape: TreeShape | None = None  # of a lattice search


class HintMaker:
    """Makes the hints for one result.

    Args:
        result: The result.
        instance_record: The `instance` object of its file, from which the checker's limits come.
        clock: Cuts the solver's work short. The hints are then poorer.

    Attributes:
        overhead: The seconds that making and checking one search's hint take, before any search.
    """

    def __init__(self, result: ResultData, instance_record: dict[str, Any], clock: Clock) -> None:
        self.instance, self.clock = result.instance, clock
        self._patterns = patterns_of(self.instance)
        self._coordinates = Coordinates(AllowedDesigns(instance_record), self._patterns.pattern)

        # The solver works with the checker's limits on sizes, so that their multipliers carry over.
        self._binding = _binding_limits(self._coordinates, self.instance.constraints.stratified)
        rows, half_widths = self._coordinates.size_limits(self._binding)
        rows = rows.astype(np.int64)
        self.space = replace(
            Space.of(self.instance, self._patterns),
            sums=np.ascontiguousarray(rows[:, :-1]),
            low=-rows[:, -1] - half_widths,
            high=-rows[:, -1] + half_widths,
        )
        self._relaxation = Relaxation(self.space, PARAMETERS.accuracy)
        self._z = self._find_witnesses(result)
        self._w = self.instance.whitened(self._z)
        self._relaxed_values = np.zeros((0, 2))  # the (I, G) of each optimum so far
        self._last_basis: Basis | None = None
        # Measured: a fixed part, and a part for factorisations that the solver's limit caps.
        self.overhead = 0.02 + 1e-7 * min(len(self.space), MAX_PATTERNS) ** 3

    def certificate(self, hints: list[Hint]) -> dict[str, Any]:
        """Return the JSON object of a certificate that holds these hints."""
        witnesses = self._z
        if (population := self.instance.population) is not None:  # then z holds rows' numbers
            columns = population.values[self._z[:, 0].astype(int)].T
            pairs = zip(self.instance.subjects.covariates, columns, strict=True)
            witnesses = np.array([covariate.code(values) for covariate, values in pairs], float).T
        return {
            "format": FORMAT,
            "witnesses": witnesses.tolist(),
            "patterns": self._patterns.pattern.tolist(),
            "proofs": [_record(hint) for hint in hints],
        }

    # Witnesses and the relaxation.

    def _find_witnesses(self, result: ResultData) -> Floats:
        """Return the front's worst cases, and the worst points at the floor and the relaxation."""
        instance, region = self.instance, self.instance.region
        clock = self.clock.within(min(PARAMETERS.witness_seconds, self.clock.remaining / 2))

        def highest(whitened_covariance: Floats, count: int) -> Floats:
            covariance = instance.whitening.in_terms(whitened_covariance)
            worst = region.worst_case(covariance, lambda: clock.stopped)
            return np.vstack([region.largest(covariance, count)[0], worst.z])

        slow = instance.p > PARAMETERS.slow_terms
        count = PARAMETERS.witnesses_if_slow if slow else PARAMETERS.witnesses
        located = [region.locate(point.worst_case) for point in result.front]
        z = np.vstack([highest(np.eye(instance.p), count), *(z for z in located if z is not None)])
        if len(self.space) and (region.vertex_count > count or instance.terms.squared):
            relaxation, steps = Relaxation(self.space), result.proven_steps[1:]
            some_steps = np.array(steps[:: -max(1, len(steps) // 3)])
            for step in np.repeat(some_steps, PARAMETERS.exchanges, axis=0):
                if clock.stopped or relaxation.least_I(clock).ideal:
                    break
                relaxed = relaxation.for_step(step, _by_floor(instance.whitened(z)), clock)
                covariances = relaxed.covariances
                added = [highest(matrix, PARAMETERS.added_witnesses) for matrix in covariances]
                z = np.unique(np.vstack([z, *added]), axis=0)
        return np.unique(z, axis=0)

    @cached_property
    def _witnesses(self) -> Witnesses:
        return _by_floor(self._w)

    def _relaxed(self, boxes: Floats) -> Relaxed:
        """Return the relaxation's optimum for the least box that holds these."""
        corner = cutoffs_of(boxes, 1).max(axis=0)
        relaxed = self._relaxation.for_step(corner, self._witnesses, self.clock)
        I = (relaxed.covariances.diagonal(axis1=1, axis2=2) @ self.space.moments).max()
        G = self._witnesses.variances(relaxed.covariances).max()
        self._relaxed_values = np.vstack([self._relaxed_values, [I, G]])
        return relaxed

    def needs_search(self, box: Floats) -> bool:
        """Return whether a box holds a known point of the relaxation. Then no tangent will do."""
        return bool((self._relaxed_values < box).all(axis=1).any())

    # Hints that need no search.

    def floors(self) -> list[Hint]:
        """Return hints for the floors, at which each arm has its ideal share of every subject."""
        space = self.space
        bounds = QuadraticBounds.ideal(space, self._witnesses.w[:1])
        centre = np.tile(space.shares, (self.instance.n, 1))
        floor_I, floor_G = space.moments.sum(), self._witnesses.floors[0]
        hints, mixture = [], space.ideal_mixture
        for box, criterion in (([floor_I, np.inf], [1, 0]), ([np.inf, floor_G], [0, 1])):
            boxes = np.array([box]) / (1 + PARAMETERS.margin)
            weights = np.outer(criterion, mixture).ravel()
            hints.append(self._hint(boxes, bounds, weights, centre))
        cell_floor = Proof(self.instance).boxes[-1:] / (1 + PARAMETERS.margin)
        # A model with a term for each distinct subject has a higher floor on G (fronts/proof.py),
        # for which the checker has a rule of its own.
        if cell_floor[0, 1] > floor_G:
            hints.append(self._bare_hint(cell_floor, "none"))
        return hints

    def linear(self, box: Floats) -> Hint | None:
        """Return the relaxation's tangent, for as much of a box as it proves empty.

        None is returned if the relaxation attains the floors, which then say all that it can.
        """
        relaxed = self._relaxed(box[None])
        if relaxed.ideal:
            return None
        factor = np.clip(relaxed.factors(box[None])[0] / (1 + PARAMETERS.margin), 1e-9, 1)
        hint = self._hint(
            factor * box[None], relaxed.bounds, relaxed.weights, self._centre(relaxed)
        )
        multipliers = self._multipliers(relaxed.bounds, relaxed.weights, relaxed.duals)
        return hint._replace(multipliers=multipliers)

    # Searches.

    def enumeration(self, boxes: Floats) -> HintPlan:
        """Return the plan to list every design."""
        coordinates, K = self._coordinates, self.space.arms
        counts = coordinates.counts.tolist()
        # Beyond 200 patterns or subjects there are far too many designs, so counting stops there.
        designs = math.prod(math.comb(count + K - 1, K - 1) for count in counts[:200])
        if (left := sum(counts)) <= 200:  # the limits on the arms' sizes give another bound
            allocations = 1
            for low, high in zip(coordinates.low[0, : K - 1], coordinates.high[0], strict=False):
                allocations *= sum(math.comb(left, size) for size in range(low, high + 1))
                left -= int(low)
            designs = min(designs, allocations)
        seconds = min(designs, 10**100) * K * PARAMETERS.design_seconds
        return HintPlan(self._bare_hint(boxes, "enumeration"), seconds)

    def suitable_search(self) -> Callable[[Floats], HintPlan] | None:
        """Return the method that plans the solver's own kind of search, or None if it has none."""
        if outperforms_lattice(self.space):
            return self.bqp_search
        return self.cheaper_search if has_lattice(self.space) else None

    def cheaper_search(self, boxes: Floats) -> HintPlan:
        """Return the plan for the lattice, unless that is long and meeting in the middle is faster.

        If the lattice has a kernel, only its own search avoids listing many equally good designs.
        """
        plan = self.lattice_search(boxes)
        if plan.seconds < PARAMETERS.short_search * self.overhead or plan.hint.kernel:
            return plan
        return min(plan, self.halves_search(boxes), key=lambda one: one.seconds)

    def halves_search(self, boxes: Floats) -> HintPlan:
        """Return a plan to meet in the middle for all the boxes. It is endless if there is none."""
        relaxed = self._relaxed(boxes)
        plan = cheapest_plan(self.space, self._divisions, relaxed, boxes)
        if plan is None:
            return HintPlan(self._bare_hint(boxes, "halves"), np.inf)
        common, *costly = plan.groups
        cases = [Case(row, one.conditions.weights) for one in costly for row in one.imbalances]
        bounds, weights = common.conditions.bounds, common.conditions.weights
        hint = self._hint(boxes, bounds, weights, self._centre(relaxed), (), cases, stretched=True)
        hint = hint._replace(
            search="halves", quarters=plan.division.quarter, cells=plan.division.cell
        )
        return HintPlan(hint, PARAMETERS.halves_factor * plan.seconds(boxes).sum())

    @cached_property
    def _divisions(self) -> list[Division]:
        return divisions(self.space)

    def lattice_search(self, boxes: Floats) -> HintPlan:
        """Return a plan to search the lattice for all the boxes at once."""
        relaxed = self._relaxed(boxes)
        if self._last_basis is None:
            self._last_basis = kernel_first(self.space, self.clock)
        estimate = partial(self._lattice_plan, boxes, relaxed, PARAMETERS.sample)
        plan = choose_tree(
            self.space, relaxed, boxes, self._last_basis, estimate, self.overhead, self.clock
        )
        if plan.shape and plan.shape.basis.kernel_size == self._last_basis.kernel_size:
            self._last_basis = plan.shape.basis  # it is nearly reduced for the next boxes too
        return plan

    def tuned(self, plan: HintPlan) -> HintPlan:
        """Return a long lattice search with better weights and a better basis, if there are any."""
        seconds = PARAMETERS.tuning_fraction * plan.seconds
        if plan.shape is None or seconds < 2 * self.overhead:
            return plan
        boxes = plan.hint.boxes
        estimate = partial(
            self._lattice_plan, boxes, self._relaxed(boxes), PARAMETERS.tuning_sample
        )
        trials = int(min(seconds / self.overhead, 100))
        return tune_tree(self.space, plan.shape, estimate, trials, self.clock)

    def _lattice_plan(
        self, boxes: Floats, relaxed: Relaxed, sample: int, shape: TreeShape
    ) -> HintPlan:
        """Translate one of the solver's shapes. The solver's own tree gives the estimate."""
        (ellipsoid, basis), space = shape, self.space
        tree = tree_for(space, shape, ellipsoid.squares_limit(boxes))
        nodes, leaves = estimate_size(tree, sample)
        seconds = nodes * PARAMETERS.node_seconds * (len(space) + 50)
        seconds += leaves * PARAMETERS.leaf_seconds * space.arms * self.instance.p

        bounds, weights = ellipsoid.quadratic, ellipsoid.weights
        slabs = self._slabs(ellipsoid, relaxed)
        hint = self._hint(boxes, bounds, weights, self._centre(relaxed), slabs, stretched=True)
        # The ellipsoid's first rows are multiples of the limits' rows, whose entries are at most 1
        # in size, or 2 for a difference between two arms.
        limits = space.linear_rows[0][: len(ellipsoid.half_widths), :-1]
        scales = np.abs(ellipsoid.rows[: len(limits), :-1]).max(axis=1) / np.abs(limits).max(axis=1)
        hint.scales[self._scale_places()[: len(scales)]] = scales
        hint = hint._replace(
            search="lattice",
            multipliers=self._multipliers(bounds, weights),
            # The solver repeats each basis vector for K − 1 arms. A hint has it only once.
            basis=basis.vectors[:: basis.block, :: basis.block],
            kernel=basis.kernel_size // basis.block,
        )
        return HintPlan(hint, seconds, shape)

    def _slabs(self, ellipsoid: Ellipsoid, relaxed: Relaxed) -> list[Slab]:
        """Return the ellipsoid's slabs, with a weight for each of the solver's bounds.

        A slab's own bound limits it from one side. The other terms of a sum of bounds, which is
        nearly constant, limit it from the other side.
        """
        if ellipsoid.slabs is None:
            return []
        bounds, slabs = ellipsoid.quadratic, []
        rows = ellipsoid.rows[len(self.space.linear_rows[0]) :]
        for row, own, total in zip(
            rows, ellipsoid.slabs.bounds, ellipsoid.slabs.sums, strict=False
        ):
            scale = np.linalg.norm(row[:-1]) / np.linalg.norm(bounds.slopes[own, :-1]) / 2
            if not np.isfinite(scale):  # this bound is the same for every design
                continue
            first = scale * (np.arange(len(total)) == own)
            second = np.where(first > 0, 0, scale / total[own] * total)
            duals = scale / total[own] * relaxed.duals
            multipliers = [
                self._multipliers(bounds, first),
                self._multipliers(bounds, second, duals),
            ]
            slabs.append(Slab(np.array([first, second]), np.array(multipliers)))
        return slabs

    def bqp_search(self, boxes: Floats) -> HintPlan:
        """Return a plan for one binary quadratic search of all the boxes."""
        space, relaxed = self.space, self._relaxed(boxes)
        solver = BoxProgram(self._patterns, space, relaxed, boxes, self.clock)
        bounds, weights = relaxed.bounds, solver.weights
        hint = self._hint(boxes, bounds, weights, self._centre(relaxed), stretched=True)
        duals = relaxed.duals * (weights @ bounds.values) / (relaxed.weights @ bounds.values)
        hint = hint._replace(search="bqp", multipliers=self._multipliers(bounds, weights, duals))
        # A tight limit on a size gets a square of about twice the form's mean curvature.
        curvature = (
            bounds.quadratic_form(weights).diagonal()[:-1] @ space.counts / space.counts.sum()
        )
        squares = 2 * curvature * (space.high - space.low <= 2) / (space.sums @ space.counts)
        hint.scales[self._scale_places()[space.box_size :]] = np.sqrt(squares)

        # The solver's own search, run for a moment, tells how large the tree is.
        program, threshold = solver.program, solver.threshold(boxes)
        if len(program.form) > PARAMETERS.bqp_most_branched:
            root = bqp_tree.root_bound(
                program.form, bqp_tree.relax(program.form, solver.vectors, 1)
            )
            root_seconds = PARAMETERS.bqp_work_seconds * len(program.form) ** 3
            return HintPlan(hint, root_seconds if root > threshold else np.inf)
        cursor = bqp_tree.new_cursor(program, solver.vectors, 2**15, greedy=False)
        bqp_tree.search(cursor, threshold, PARAMETERS.bqp_probe)
        finished = float(cursor.finished_fraction[0])
        work = cursor.counters[bqp_kernel.WORK] / finished if finished else np.inf
        return HintPlan(hint, PARAMETERS.bqp_work_seconds * work)

    # From the solver's terms to the checker's.

    def _bare_hint(self, boxes: Floats, search: str) -> Hint:
        """Return a hint without any bound."""
        space, nothing = self.space, np.zeros(0)
        return Hint(
            boxes=boxes,
            search=search,
            criteria=np.zeros(0, dtype=np.int64),
            mixtures=np.zeros((0, len(space.own_weights))),
            weights=nothing,
            stretches=nothing,
            centre=np.ones((self.instance.n, space.arms)),
            multipliers=np.zeros(self._coordinates.low.shape),
            scales=np.zeros(space.box_size + self._coordinates.low.size),
            slabs=(),
            basis=np.zeros((0, len(space.counts)), dtype=np.int64),
            kernel=0,
            quarters=np.zeros(0, dtype=np.int64),
            cells=np.zeros(0, dtype=np.int64),
            cases=(),
        )

    def _hint(
        self,
        boxes: Floats,
        bounds: QuadraticBounds,
        weights: Floats,
        centre: Floats,
        slabs: Sequence[Slab] = (),
        cases: Sequence[Case] = (),
        stretched: bool = False,
    ) -> Hint:
        """Return a hint without a search, for a weighted sum of the solver's bounds.

        Where the solver uses Jensen's sharper form of a bound, `stretched` gives the checker the
        same inequality. That is its bound with the stretch τ = cutoff/value, divided by τ².
        """
        comparisons = len(self.space.weights)
        every_weight = np.vstack(
            [weights, *(slab.weights for slab in slabs), *(case.weights for case in cases)]
        )
        used = np.flatnonzero(every_weight.any(axis=0))
        stretches = np.ones(len(used))
        if stretched:
            to_the_edge = bounds.cutoffs(boxes).max(axis=0) / bounds.values
            stretches = np.where(bounds.jensen, to_the_edge, 1)[used]
        # A hint numbers I as 0, and the certificate's witnesses from 1. The solver's bounds go
        # through the comparisons for I, and then for each of its own witnesses.
        witnesses = [1 + np.abs(self._w - row).sum(axis=1).argmin() for row in bounds.w]
        return self._bare_hint(boxes, "none")._replace(
            criteria=np.array([0, *witnesses])[used // comparisons],
            mixtures=self.space.mixtures[used % comparisons],
            weights=weights[used] / stretches**2,
            stretches=stretches,
            centre=centre,
            slabs=tuple(Slab(s.weights[:, used] / stretches**2, s.multipliers) for s in slabs),
            cases=tuple(Case(c.imbalances, c.weights[used] / stretches**2) for c in cases),
        )

    def _centre(self, relaxed: Relaxed) -> Floats:
        """Return each subject's proportion in each arm at the centre of the solver's bounds."""
        if relaxed.ideal:
            shares = np.maximum(self.space.shares, tolerances.CENTRE_SHARE)
            return np.tile(shares, (self.instance.n, 1))
        return self._patterns.proportions(relaxed.d)

    def _multipliers(
        self, bounds: QuadraticBounds, weights: Floats, duals: Floats | float = 0.0
    ) -> Floats:
        """Return the multipliers of the limits on sizes for a sum of bounds, given the solver's.

        Where an arm's size is fixed, the solver has already subtracted a multiple of that equation
        from each bound's slopes. The checker has not, so that multiple is added here.
        """
        space = self.space
        forms = np.tensordot(space.weights.T, bounds.forms(weights), 1)
        slopes = -space.adjoint(bounds.inverses @ forms @ bounds.inverses)[:-1]
        fixed = np.flatnonzero((space.low == space.high)[: space.size_limits])
        own = duals + np.zeros(len(space.low))
        own[fixed] -= slopes @ np.linalg.pinv(space.sums[fixed], 1e-9)
        multipliers = np.zeros(self._coordinates.low.size)
        multipliers[self._binding] = own
        return multipliers.reshape(self._coordinates.low.shape)

    def _scale_places(self) -> Ints:
        """Return the place of each of the space's linear rows among a hint's scales."""
        box_size = self.space.box_size
        return np.append(np.arange(box_size), box_size + self._binding)


def _binding_limits(coordinates: Coordinates, stratified: bool) -> Ints:
    """Return the flat indices of those of the checker's limits on sizes that a design can break."""
    free = coordinates.allowed.group_counts(coordinates.pattern >= 0)[:, None]
    least, most = free * coordinates.contrasts.min(axis=1), free * coordinates.contrasts.max(axis=1)
    binding = ((coordinates.low > least) | (coordinates.high < most)) & (free > 0)
    binding[1:] &= stratified
    return np.flatnonzero(binding)


def _by_floor(w: Floats) -> Witnesses:
    floors = (w**2).sum(axis=1)
    order = np.argsort(-floors, kind="stable")
    return Witnesses(w[order], floors[order])


def _record(hint: Hint) -> dict[str, Any]:
    """Return a hint as a JSON object."""

    def plain(fields: dict[str, Any]) -> dict[str, Any]:
        # The checker would refuse the whole file for one number that is not finite.
        return {name: np.nan_to_num(value).tolist() for name, value in fields.items()}

    numeric = hint._asdict()
    for name in ("boxes", "search", "slabs", "cases"):
        del numeric[name]
    sides = [[side if side < np.inf else None for side in box] for box in hint.boxes.tolist()]
    return {
        "boxes": [{"I": i, "G": g} for i, g in sides],
        "search": hint.search,
        **plain(numeric),
        "slabs": [plain(slab._asdict()) for slab in hint.slabs],
        "cases": [plain(case._asdict()) for case in hint.cases],
    }
