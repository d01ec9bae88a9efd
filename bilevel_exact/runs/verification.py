"""Checking a saved result without trusting any figure in it."""

import os
from contextlib import ExitStack
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from bilevel_exact import tolerances
from bilevel_exact.geometry.patterns import patterns_of
from bilevel_exact.runs import rational
from bilevel_exact.arrays import Exact, Floats
from bilevel_exact.clock import Clock
from bilevel_exact.errors import SolverError
from bilevel_exact.exact.run import start_engine
from bilevel_exact.exact.search import Failure, Search
from bilevel_exact.exact.settings import Settings
from bilevel_exact.runs.results import as_result
from bilevel_exact.fronts import staircase
from bilevel_exact.fronts.archive import Archive
from bilevel_exact.fronts.points import Point, upper_values, values_of
from bilevel_exact.fronts.proof import Proof
from bilevel_exact.fronts.result import Result, claimed_empty
from bilevel_exact.problem.instance import Instance

DEFAULT_SECONDS = 60.0
_ENUMERATION_WORK = 2**31  # allocations times p²: a few seconds
_MIP_PATTERNS = 40


class Check(NamedTuple):
    name: str
    outcome: str  # passed, failed or unchecked
    detail: str


@dataclass(frozen=True)
class Verification:
    """`verdict` is `verified`, `incomplete` if a check was left undone, or `false`."""

    verdict: str
    checks: list[Check]

    @property
    def ok(self) -> bool:
        """Whether no claim was found false."""
        return self.verdict != "false"


def verify(
    result: Result | str | os.PathLike[str],
    *,
    engine: str = "auto",
    solver: str = "highs",
    time_limit: float | None = DEFAULT_SECONDS,
    threads: int | None = None,
) -> Verification:
    """Recompute each point exactly, and prove the claimed gap and bounds again."""
    clock, result = Clock(time_limit), as_result(result)
    asked = Settings.checked(engine=engine, solver=solver, threads=threads)
    checks = [_points(result, clock)]
    if checks[0].outcome != "failed":
        checks += [_dominance(result), _bookkeeping(result)]
    if any(check.outcome == "failed" for check in checks):
        checks.append(Check("proof", "unchecked", "not tried, as a claim is already false"))
    elif result.settings.get("user_constraint"):
        checks.append(Check("proof", "unchecked", "the run's Pyomo constraint is not in the file"))
    else:
        checks += _proofs(result, asked, engine.casefold() == "auto", clock)
    if clock.interrupted:
        raise KeyboardInterrupt
    outcomes = {
        check.outcome
        for check in checks
        if check.name != "second proof" or check.outcome == "failed"
    }
    verdict = (
        "false" if "failed" in outcomes else "incomplete" if "unchecked" in outcomes else "verified"
    )
    return Verification(verdict, checks)


def _points(result: Result, clock: Clock) -> Check:
    instance, total, unbracketed = result.instance, len(result.front), 0
    for number, point in enumerate(result.front, 1):
        if number > 1 and clock.stopped:
            return Check("points", "unchecked", f"no time for points {number} to {total}")
        fault, bracketed = _fault(instance, point, clock)
        if fault:
            return Check("points", "failed", f"point {number}: {fault}")
        unbracketed += not bracketed
    if unbracketed:
        return Check(
            "points",
            "unchecked",
            f"all is right but unproven: the upper end of G at {unbracketed} points",
        )
    how = ""
    if instance.terms.squared:
        how = ", G by a Bernstein bracket"
    elif instance.region.vertex_count > rational.SHORTLIST:
        how = f", G at the {rational.SHORTLIST} vertices that are highest in floating point"
    detail = f"feasibility, I, G and worst case of all {total}, in exact rational arithmetic{how}"
    return Check("points", "passed", detail)


def _fault(instance: Instance, point: Point, clock: Clock) -> tuple[str | None, bool]:
    """What is false about a point, and whether its G could be bounded from above."""
    x, close = point.allocation, 1 + Fraction(tolerances.SAME_VALUE)
    if x.shape != (instance.n,) or (np.abs(x) != 1).any():
        return f"its allocation is not {instance.n} values of -1 and 1", True
    if violation := instance.constraints.violation(x):
        return f"it is infeasible: {violation}", True
    if (sigma := rational.covariance(instance, x)) is None:
        return "it is singular", True
    average = rational.average(instance, sigma)
    if not average / close <= point.I <= average * close:
        return f"I is {float(average):.12g}, not {point.I:.12g}", True
    low, high = rational.worst(instance, sigma, clock)
    if low > point.G_upper * close or min(point.G_upper, high or np.inf) * close < point.G:
        return (
            f"G is {float(low):.12g}, not {point.G:.12g} (bracketed by {point.G_upper:.12g})",
            True,
        )
    z = _coded(instance, point.worst_case)
    at_worst = None if z is None else rational.variances(instance, sigma, z[None])[0]
    if at_worst is None or not at_worst / close <= point.G <= at_worst * close:
        return f"its worst-case subject does not have the variance G = {point.G:.12g}", True
    return None, high is not None and high <= point.G_upper * close


def _coded(instance: Instance, subject: dict) -> Exact | None:
    """None if the subject is outside the region."""
    coded = []
    for covariate in instance.subjects.covariates:
        value = subject.get(covariate.name)
        if covariate.levels and value in covariate.levels:
            value = covariate.levels.index(value)
        elif covariate.levels or not (
            isinstance(value, int | float) and covariate.low <= value <= covariate.high
        ):
            return None
        coded += covariate.code(np.array([value], dtype=float))
    return np.array(coded, dtype=object)


def _dominance(result: Result) -> Check:
    steps = np.diff(values_of(result.front), axis=0)
    wrong = np.flatnonzero((steps[:, 0] <= 0) | (steps[:, 1] >= 0))
    if len(wrong):
        pair = f"points {wrong[0] + 1} and {wrong[0] + 2}"
        return Check("non-dominance", "failed", f"{pair} are out of order, or one dominates")
    return Check("non-dominance", "passed", "I rises and G falls from point to point")


def _bookkeeping(result: Result) -> Check:
    """The file's claims must at least follow from the steps that it lists as proven."""
    proof, gap = Proof(result.instance), np.inf if result.gap is None else result.gap
    proof.close(np.array(result.proven_steps).reshape(-1, 2))
    claims, slack = claimed_empty(result), 1 + tolerances.RESOLUTION
    fault = None
    if (
        proof.infeasible
        or staircase.inside(
            upper_values(result.front) * (1 + 2 * tolerances.ROUNDING), claims
        ).any()
    ):
        fault = "one of its own points is below its bounds, gap or proven steps"
    elif result.status == "optimal" and not gap <= result.settings["gap"]:
        fault = (
            f"the status is optimal, but the gap is above the {result.settings['gap']:g} asked for"
        )
    elif 1 + (needed := proof.gap(result.front, result.settings["criterion"])) > (1 + gap) * slack:
        fault = (
            f"the gap is {gap:.3g}, but its proven steps give only {needed:.3g}: "
            "a point is missing or the gap is understated"
        )
    elif not staircase.covered(claims / slack, proof.boxes).all():
        fault = "a lower bound or a point marked proven goes beyond its proven steps"
    return Check(
        "claims",
        "failed" if fault else "passed",
        fault or "status, gap and bounds follow from the listed steps",
    )


def _proofs(result: Result, asked: Settings, choose: bool, clock: Clock) -> list[Check]:
    instance, finder = result.instance, result.settings.get("engine")
    free = int(np.count_nonzero(instance.constraints.pinned == 0))
    engine = asked.engine
    if choose and finder == "lattice" and 2**free * instance.p**2 <= _ENUMERATION_WORK:
        engine = "enumerate"
    first = _prove(result, asked, engine, "proof", clock)
    if not (choose and engine == finder and first.outcome == "passed"):
        return [first]
    if len(patterns_of(instance)) > _MIP_PATTERNS:
        return [
            first,
            Check("second proof", "unchecked", "too large for another engine; try --engine mip"),
        ]
    return [
        first,
        _prove(
            result,
            asked,
            "mip",
            "second proof",
            clock.within(min(clock.remaining, DEFAULT_SECONDS) / 2),
        ),
    ]


def _prove(result: Result, asked: Settings, name: str, title: str, clock: Clock) -> Check:
    """Search every box that the result claims to be empty, from the floor up."""
    instance = result.instance
    settings = Settings.checked(engine=name, solver=asked.solver, threads=asked.threads)
    search = Search(
        Archive(instance, clock), Proof(instance), np.random.default_rng(1), settings.threads
    )
    claims = claimed_empty(result) / (1 + tolerances.ROUNDING)
    for point in result.front:
        search.archive.offer(point.allocation)

    def refuting() -> Floats:
        values = upper_values(search.archive.points)
        return values[staircase.inside(values * (1 + tolerances.ROUNDING), claims)]

    def tick() -> None:
        if len(refuting()):
            search.failure = Failure("refuted", "")
            clock.limit = 0

    def left() -> Floats:
        return search.remaining(claims, tolerances.RESOLUTION)

    search.tick, total = tick, len(left())
    if total == 0:
        return Check(title, "passed", "the claims follow from the floor, which was recomputed")
    with ExitStack() as stack:
        engine = start_engine(search, settings, stack)
        effort = engine.first_effort
        while len(left()) and not search.stopped:
            engine.solve(left(), tolerances.RESOLUTION, effort, hunt=True)
            effort *= 2
    if len(found := refuting()):
        design = "a design with I = {:.12g}, G = {:.12g}".format(*found[0])
        return Check(title, "failed", f"{name} found {design}, which is claimed not to exist")
    if search.failure and search.failure.status == "solver_error":
        raise SolverError(search.failure.message)
    same = ", the engine that found them" if name == result.settings.get("engine") else ""
    if len(left()):
        return Check(
            title, "unchecked", f"no time for {len(left())} of {total} steps with {name}{same}"
        )
    return Check(
        title, "passed", f"the gap and bounds: all {total} steps proven afresh with {name}{same}"
    )
