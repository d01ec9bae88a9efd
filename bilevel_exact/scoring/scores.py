"""How close a set of designs comes to a reference front. See docs/scoring.md."""

from dataclasses import dataclass, field, replace
from typing import Any

import moocore
import numpy as np

from bilevel_exact import tolerances
from bilevel_exact.arrays import Floats
from bilevel_exact.fronts import staircase

REFERENCE_POINT = (1.1, 1.1)
ONE_POINT_SCALE = 0.01
CAPTION = (
    "HV ratio and IGD+ are on values scaled so that the front runs from 0 to 1 on each criterion, "
    f"with the reference point {REFERENCE_POINT}."
)
MEASURES = (
    "front_points_found",
    "epsilon",
    "hypervolume_ratio",
    "igd_plus",
    "G_efficiency",
    "I_efficiency",
)


@dataclass(frozen=True)
class Score:
    """`epsilon` and `igd_plus` are None if no design is feasible.

    For a baseline that was run with several seeds each measure is the median, and `spread` gives
    its least and greatest value. `front` holds the non-dominated (I, G) of the median run.
    """

    name: str
    front_points_found: int
    epsilon: float | None
    hypervolume_ratio: float
    igd_plus: float | None
    G_efficiency: float
    I_efficiency: float
    designs: int
    front: list[tuple[float, float]] = field(repr=False)
    set_aside: list[dict[str, str]] = field(default_factory=list)
    runs: int = 1
    spread: dict[str, list[float | None]] | None = None
    program: str | None = None

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]


def normalisation(reference: Floats) -> tuple[Floats, Floats]:
    """The origin and units that put the front's ends at (0, 1) and (1, 0)."""
    ideal, extent = reference.min(axis=0), np.ptp(reference, axis=0)
    return ideal, np.where(extent > 0, extent, ONE_POINT_SCALE * ideal)


def score(name: str, values: Floats, reference: Floats, **details: Any) -> Score:
    """`values` and `reference` have a row (I, G) for each design."""
    if len(values) == 0:  # moocore would give an empty set the best IGD+ there is
        return Score(name, 0, None, 0.0, None, 0.0, 0.0, 0, [], **details)
    # A design that equals a front point up to rounding takes that point's values.
    distance = np.abs(values[:, None] / reference - 1).max(axis=2)
    same = distance.min(axis=1) <= tolerances.SAME_VALUE
    snapped = np.where(same[:, None], reference[distance.argmin(axis=1)], values)
    front = -staircase.maximal(-snapped)[::-1]
    ideal, unit = normalisation(reference)
    ours, theirs = (front - ideal) / unit, (reference - ideal) / unit
    efficiency = ideal / front.min(axis=0)
    return Score(
        name=name,
        front_points_found=int(staircase.covered(-reference, -front).sum()),
        epsilon=float(moocore.epsilon_mult(front, ref=reference)),
        hypervolume_ratio=float(
            moocore.hypervolume(ours, ref=REFERENCE_POINT)
            / moocore.hypervolume(theirs, ref=REFERENCE_POINT)
        ),
        igd_plus=float(moocore.igd_plus(ours, ref=theirs)),
        G_efficiency=float(efficiency[1]),
        I_efficiency=float(efficiency[0]),
        designs=len(values),
        front=[(i, g) for i, g in front.tolist()],
        **details,
    )


def over_seeds(scores: list[Score]) -> Score:
    """The medians, the lower one for an even count, with the spread."""

    def rank(value: float | None) -> float:
        return np.inf if value is None else value

    ordered = {name: sorted((s[name] for s in scores), key=rank) for name in MEASURES}
    middle = (len(scores) - 1) // 2
    typical = sorted(scores, key=lambda s: rank(s.epsilon))[middle]
    return replace(
        typical,
        runs=len(scores),
        spread={name: [values[0], values[-1]] for name, values in ordered.items()},
        program="cut_short" if any(s.program == "cut_short" for s in scores) else typical.program,
        **{name: values[middle] for name, values in ordered.items()},
    )
