"""Scoring designs and baselines against a saved front."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

from bilevel_exact import tolerances
from bilevel_exact.arrays import Floats
from bilevel_exact.clock import Clock
from bilevel_exact.errors import FalseClaimError, InputError, SolverError, checked_seed, choice
from bilevel_exact.fronts import staircase
from bilevel_exact.fronts.points import checked_point, reproduces, upper_values, values_of
from bilevel_exact.fronts.result import Result, claimed_empty
from bilevel_exact.heuristics.baselines import METHODS, SEARCHES, run_baseline
from bilevel_exact.problem.instance import split_names
from bilevel_exact.runs.designs import Designs, read_designs
from bilevel_exact.runs.results import as_result
from bilevel_exact.scoring.scores import (
    MEASURES,
    REFERENCE_POINT,
    Score,
    normalisation,
    over_seeds,
    score,
)
from bilevel_exact.tables.writing import Rows, as_markdown

DEFAULT_SECONDS = 20.0
DEFAULT_SEEDS = 5


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """`scores` has an entry for each set of designs and then each baseline, in the order given."""

    reference: Result
    scores: list[Score]
    notes: list[str]

    def __getitem__(self, name: str) -> Any:
        """The score of that name."""
        return {entry.name: entry for entry in self.scores}[name]

    def to_frame(self) -> Any:
        """The table of scores as a pandas data frame."""
        import pandas as pd

        header, *rows = score_rows(self)
        return pd.DataFrame(rows, columns=list(header)).set_index("name")

    def __repr__(self) -> str:
        return as_markdown(readable_rows(self)) + "".join(f"{note}\n" for note in self.notes)


def compare(
    result: Result | str | os.PathLike[str],
    designs: Any = None,
    *,
    baselines: str | Sequence[str] | None = None,
    seeds: int = DEFAULT_SEEDS,
    seed: int = 0,
    time_limit: float = DEFAULT_SECONDS,
    solver: str = "highs",
) -> Comparison:
    """Score designs, a mapping from names to allocations or files, and baselines against a front.

    Every design is evaluated here. Each run of a baseline gets `time_limit` seconds, and the
    stochastic ones are run `seeds` times. Raises FalseClaimError if a design beats the proof.
    """
    named = (
        designs if isinstance(designs, Mapping) else {} if designs is None else {"designs": designs}
    )
    return compare_all(
        as_result(result), list(named.items()), baselines, seeds, seed, time_limit, solver
    )


def named_files(paths: list[str]) -> list[tuple[str, str]]:
    """Each file under its own name, or under its whole path if two would share that."""
    names = [Path(path).name for path in paths]
    return list(zip(names if len(set(names) - {""}) == len(names) else paths, paths, strict=True))


def compare_all(
    result: Result,
    sources: list[tuple[str, Any]],
    baselines: str | Sequence[str] | None,
    seeds: int,
    seed: int | None,
    time_limit: float,
    solver: str,
) -> Comparison:
    names = split_names(baselines)
    methods = METHODS if names == ["all"] else [choice("baseline", name, METHODS) for name in names]
    if not (isinstance(seeds, Integral) and seeds > 0):
        raise InputError(f"the number of seeds must be 1 or more, not {seeds}")
    check_front(result)
    sets = [(str(name), read_designs(result.instance, source)) for name, source in sources]
    scores = [_score_designs(result, name, designs) for name, designs in sets]
    for method in methods:
        runs = []
        for k in range(seeds if method in SEARCHES else 1):
            clock = Clock(time_limit)
            run = run_baseline(
                result.instance, method, clock, seed=checked_seed(seed) + k, solver=solver
            )
            if clock.interrupted:
                raise KeyboardInterrupt
            if run.status == "solver_error":
                raise SolverError(f"baseline {method}: {run.notes[0]}")
            runs.append(score_run(result, method, run))
        scores.append(over_seeds(runs) if method in SEARCHES else runs[0])
    return Comparison(result, scores, caveats(result))


def check_front(result: Result) -> None:
    """A saved front's values are recomputed before anything is measured against them."""
    if not result.front:
        raise InputError("that result has no design")
    for number, stored in enumerate(result.front, 1):
        if not reproduces(result.instance, stored):
            raise FalseClaimError(
                f"point {number} of the saved front does not have its saved values: run `verify`"
            )


def caveats(result: Result) -> list[str]:
    notes = []
    if result.status != "optimal" or result.gap is None or result.gap > tolerances.MIP_GAP:
        notes.append(
            f"The reference front is unproven ({result.status}, gap {result.gap:.2e}): "
            "better designs may exist."
        )
    if (criterion := result.settings["criterion"]) != "both":
        notes.append(f"The reference is only the {criterion} end of the front.")
    if result.settings.get("user_constraint"):
        notes.append("The reference obeys a Pyomo constraint, which other designs are not held to.")
    return notes


def score_run(result: Result, name: str, run: Result) -> Score:
    _check_not_beaten(result, name, upper_values(run.front))
    return score(name, values_of(run.front), values_of(result.front), program=run.program)


def _score_designs(result: Result, name: str, designs: Designs) -> Score:
    points, set_aside = [], []
    for title, x in zip(*designs, strict=True):
        try:
            if violation := result.instance.constraints.violation(x):
                raise InputError(f"infeasible: {violation}")
            points.append(checked_point(result.instance, x))
        except InputError as error:
            set_aside.append({"design": title, "reason": str(error)})
            continue
        _check_not_beaten(result, f"{name}, design {title}", upper_values(points[-1:]))
    return score(name, values_of(points), values_of(result.front), set_aside=set_aside)


def _check_not_beaten(result: Result, name: str, values: Floats) -> None:
    if result.settings.get("user_constraint"):
        return
    beating = staircase.inside(values * (1 + tolerances.SAME_VALUE), claimed_empty(result))
    if beating.any():
        average, worst = values[beating][0]
        raise FalseClaimError(
            f"A DESIGN BEATS THE PROVEN FRONT: {name} has I = {average:.12g}, G = {worst:.12g}, "
            "which the saved result claims to be impossible. Either the result was altered, or "
            "this is a bug in bilevel-exact. Do not cite the front; run `verify` and report it."
        )


def comparison_record(comparison: Comparison) -> dict[str, Any]:
    reference = comparison.reference
    ideal, unit = normalisation(values_of(reference.front))
    return {
        "reference": {
            "instance": reference.instance.name,
            "status": reference.status,
            "gap": reference.gap,
            "proven": not caveats(reference),
            "points": len(reference.front),
        },
        "normalisation": {
            "origin": dict(zip("IG", ideal.tolist(), strict=True)),
            "unit": dict(zip("IG", unit.tolist(), strict=True)),
            "reference_point": REFERENCE_POINT,
        },
        "notes": comparison.notes,
        "scores": [asdict(entry) for entry in comparison.scores],
    }


def score_rows(comparison: Comparison) -> Rows:
    """Every figure at full precision."""
    ends = [f"{name}_{end}" for name in MEASURES for end in ("min", "max")]
    return [
        ["name", *MEASURES, "designs", "set_aside", "runs", "program", *ends],
        *(
            [
                s.name,
                *(s[name] for name in MEASURES),
                s.designs,
                len(s.set_aside),
                s.runs,
                s.program,
            ]
            + [value for name in MEASURES for value in (s.spread or {}).get(name, [s[name]] * 2)]
            for s in comparison.scores
        ),
    ]


def readable_rows(comparison: Comparison) -> Rows:
    """Rounded, with a second row for the range over seeds."""
    formats = dict(zip(MEASURES, ("d", ".6f", ".3f", ".3g", ".6f", ".6f"), strict=True))

    def cells(values: Mapping[str, Any]) -> list[str]:
        return [
            "-" if values[name] is None else format(values[name], formats[name])
            for name in MEASURES
        ]

    rows = [
        [
            "name",
            f"found of {len(comparison.reference.front)}",
            "epsilon",
            "HV ratio",
            "IGD+",
            "G-eff.",
            "I-eff.",
        ]
    ]
    for s in comparison.scores:
        remark = " (cut short)" if s.program == "cut_short" else ""
        rows.append([s.name + remark, *cells(vars(s))])
        for k, word in enumerate(("min", "max") if s.spread and s.runs > 1 else ()):
            ends = {name: pair[k] for name, pair in (s.spread or {}).items()}
            rows.append([f"  {word} of {s.runs} seeds", *cells(ends)])
    return rows
