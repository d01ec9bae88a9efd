"""How close a set of designs comes to a reference front. See docs/scoring.md."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import moocore
import numpy as np

from bilevel_exact import tolerances
from bilevel_exact.arrays import Floats
from bilevel_exact.errors import InputError
from bilevel_exact.fronts import staircase

Pair = tuple[float, float]
ReferencePoint = str | Sequence[float] | Mapping[str, float] | None

_BEYOND = 1.1
REFERENCE_POINT = (_BEYOND, _BEYOND)
ONE_POINT_SCALE = 0.01

# Each measure's title in a table, the format of its figures, and what it means.
MEANINGS = {
    "front_points_found": ("found", "d", "front points that some design matches; all is best"),
    "epsilon": ("epsilon", ".6f", "the factor within which the designs match the front; 1 is best"),
    "hypervolume_ratio": (
        "HV ratio",
        ".3f",
        "the area that the designs dominate, over the front's; 1 is best",
    ),
    "igd_plus": ("IGD+", ".3g", "their mean shortfall from the front's points; 0 is best"),
    "G_efficiency": ("G-eff.", ".6f", "the front's least G over the designs' least G; 1 is best"),
    "I_efficiency": ("I-eff.", ".6f", "the front's least I over the designs' least I; 1 is best"),
}
MEASURES = tuple(MEANINGS)


@dataclass(frozen=True)
class Score:
    """`epsilon` and `igd_plus` are None if no design is feasible.

    For a baseline that was run with several seeds each measure is the median, and `spread` gives
    its least and greatest value. `front` holds the non-dominated (I, G) of the median run. Where G
    is only bracketed, that is its upper end, and `G_lower` has the other.
    """

    name: str
    front_points_found: int
    epsilon: float | None
    hypervolume_ratio: float
    igd_plus: float | None
    G_efficiency: float
    I_efficiency: float
    designs: int
    front: list[Pair] = field(repr=False)
    set_aside: list[dict[str, str]] = field(default_factory=list)
    runs: int = 1
    spread: dict[str, list[float | None]] | None = None
    program: str | None = None
    G_lower: list[float] = field(default_factory=list, repr=False)

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]


def normalisation(reference: Floats) -> tuple[Floats, Floats]:
    """The origin and units that put the front's ends at (0, 1) and (1, 0)."""
    ideal, extent = reference.min(axis=0), np.ptp(reference, axis=0)
    return ideal, np.where(extent > 0, extent, ONE_POINT_SCALE * ideal)


def scaled_point(asked: ReferencePoint, reference: Floats, sets: Iterable[Floats] = ()) -> Pair:
    """The hypervolume's reference point, on the scale of `normalisation`.

    It is given on that scale ("2,2"), or in variances ("I=0.2,G=0.6"), or as "cover", which lies
    a tenth beyond the front and the non-dominated designs of each of `sets`.
    """
    if asked is None:
        return REFERENCE_POINT
    ideal, unit = normalisation(reference)
    if isinstance(asked, str) and asked.strip().casefold() == "cover":
        fronts = np.vstack([reference, *map(_non_dominated, sets)])
        point = _BEYOND * np.maximum(1, ((fronts - ideal) / unit).max(axis=0))
    else:
        point, named = _numbers(asked)
        point = (point - ideal) / unit if named else point
    if not (point > np.ptp(reference, axis=0) / unit).all():
        raise InputError(
            "--reference-point must lie beyond the front: above 1 on each scale, or in variances "
            "above I={:.7g},G={:.7g}".format(*reference.max(axis=0))
        )
    return float(point[0]), float(point[1])


def _numbers(asked: Any) -> tuple[Floats, bool]:
    """The two numbers, and whether they came with the names I and G."""
    try:
        parts: Any = asked.split(",") if isinstance(asked, str) else asked
        if isinstance(asked, str) and "=" in asked:
            parts = dict(part.replace(" ", "").upper().split("=") for part in parts)
        named = isinstance(parts, Mapping)
        first, second = map(float, (parts["I"], parts["G"]) if named else parts)
        if math.isfinite(first * second):
            return np.array([first, second]), named
    except (KeyError, TypeError, ValueError):
        pass
    raise InputError(
        "--reference-point takes cover, two scaled values as in 2,2, or two variances as in "
        f"I=0.2,G=0.6, not {asked!r}"
    )


def _non_dominated(values: Floats) -> Floats:
    return -staircase.maximal(-values)[::-1]


def score(
    name: str,
    values: Floats,
    reference: Floats,
    point: Pair = REFERENCE_POINT,
    lower: Floats | None = None,
    **details: Any,
) -> Score:
    """`values` and `reference` have a row of I and the upper end of G for each design.

    `lower` has the lower end of each design's G, which is passed on but earns nothing.
    """
    if len(values) == 0:  # moocore would give an empty set the best IGD+ there is
        return Score(name, 0, None, 0.0, None, 0.0, 0.0, 0, [], **details)
    if not (np.isfinite(values).all() and np.isfinite(reference).all()):  # and it lets NaN pass
        raise InputError(f"{name} cannot be scored: a variance is not a finite number")
    # A design that equals a front point up to rounding takes that point's values.
    distance = np.abs(values[:, None] / reference - 1).max(axis=2)
    same = distance.min(axis=1) <= tolerances.SAME_VALUE
    snapped = np.where(same[:, None], reference[distance.argmin(axis=1)], values)
    front = _non_dominated(snapped)
    lower = snapped[:, 1] if lower is None else np.minimum(lower, snapped[:, 1])
    lower_end = dict(zip(map(tuple, snapped.tolist()), lower.tolist(), strict=True))
    ideal, unit = normalisation(reference)
    ours, theirs = (front - ideal) / unit, (reference - ideal) / unit
    efficiency = ideal / front.min(axis=0)
    return Score(
        name=name,
        front_points_found=int(staircase.covered(-reference, -front).sum()),
        epsilon=float(moocore.epsilon_mult(front, ref=reference)),
        hypervolume_ratio=float(
            moocore.hypervolume(ours, ref=point) / moocore.hypervolume(theirs, ref=point)
        ),
        igd_plus=float(moocore.igd_plus(ours, ref=theirs)),
        G_efficiency=float(efficiency[1]),
        I_efficiency=float(efficiency[0]),
        designs=len(values),
        front=[(i, g) for i, g in front.tolist()],
        G_lower=[lower_end[i, g] for i, g in front.tolist()],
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
