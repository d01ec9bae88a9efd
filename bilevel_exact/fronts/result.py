"""What a solve or a baseline returns."""

import platform
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from bilevel_exact import tolerances
from bilevel_exact.arrays import Floats
from bilevel_exact.fronts import staircase
from bilevel_exact.fronts.archive import Archive
from bilevel_exact.fronts.points import Point, values_of
from bilevel_exact.fronts.proof import Proof
from bilevel_exact.problem.instance import Instance

STATUSES = ("optimal", "time_limit", "interrupted", "solver_error", "heuristic")

_PROGRAM_WORDS = {
    "solved": "its own program was solved",
    "finished": "it ran to its own stopping rule",
    "cut_short": "it was cut short",
}

Corner = tuple[float, float]


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in ("bilevel-exact", "numpy", "numba", "pyomo", "highspy", "pyscipopt"):
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return versions


@dataclass(frozen=True)
class Bounds:
    """Proven lower bounds on each criterion alone; also indexed as `bounds["G"]`."""

    I: float
    G: float

    def __getitem__(self, criterion: str) -> float:
        return {"I": self.I, "G": self.G}[criterion]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A front, by rising I, with what is proven about it. See docs/formats.md for the fields."""

    instance: Instance
    status: str
    front: list[Point]
    gap: float | None
    lower_bound: Bounds
    proven_steps: list[Corner]
    open_steps: list[Corner]
    settings: dict[str, Any]
    seconds: float
    program: str | None = None
    notes: list[str] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=lambda: dict(_versions()))

    def summary(self, *, timed: bool = True) -> str:
        """One line: the status, the number of points and the gap."""
        criterion = self.settings["criterion"]
        points = f"{len(self.front)} point{'' if len(self.front) == 1 else 's'}"
        gap = "no design found" if self.gap is None else f"proven gap {self.gap:.2e}"
        only = "" if criterion == "both" else f" on {criterion} alone"
        program = f"; {_PROGRAM_WORDS[self.program]}" if self.program in _PROGRAM_WORDS else ""
        seconds = f", {self.seconds:.2f} s" if timed else ""
        return f"{self.status}: {points}, {gap}{only}{seconds}{program}"

    def to_frame(self) -> Any:
        """The front as a pandas data frame, as in front.csv."""
        import pandas as pd

        header, *rows = front_rows(self)
        return pd.DataFrame(rows, columns=header).set_index("point")

    def __repr__(self) -> str:
        return f"<Result for {self.instance.name}, {self.summary()}>"

    def __str__(self) -> str:
        rows = [f"{k:>4}  {p.I:.10f}  {p.G:.10f}" for k, p in enumerate(self.front, 1)]
        return "\n".join([self.summary(), f"{'':>4}  {'I':<12}  G", *rows])


def front_rows(result: Result) -> list[list[Any]]:
    names = [covariate.name for covariate in result.instance.subjects.covariates]
    return [
        ["point", "I", "G", "proven", *(f"worst_{name}" for name in names)],
        *([k, p.I, p.G, p.proven, *p.worst_case.values()] for k, p in enumerate(result.front, 1)),
    ]


def claimed_empty(result: Result) -> Floats:
    """The boxes in which, by the result's gap, bounds, steps and flags, there is no design."""
    low = result.lower_bound
    claims = [np.array([(low.I, np.inf), (np.inf, low.G), *result.proven_steps])]
    if result.front and result.gap is not None:
        claims.append(
            _deciding_steps(result.front, result.settings["criterion"]) / (1 + result.gap)
        )
    for point in result.front:
        if point.proven and result.settings["criterion"] == "both":
            claims.append(np.array([[point.I, point.G]]) / (1 + result.settings["gap"]))
    return staircase.maximal(np.vstack(claims))


def _deciding_steps(front: list[Point], criterion: str) -> Floats:
    """The steps on either side of each point; for one criterion, that end on both sides."""
    corners = staircase.steps(values_of(front))
    if front and criterion != "both":
        return corners[[0, 0] if criterion == "I" else [-1, -1]]
    return corners


def unproven(corners: Floats, proof: Proof, gap: float) -> np.ndarray:
    """Which steps are not yet closed tightly enough for a front to be within `gap`."""
    return ~staircase.covered(corners / (1 + gap - tolerances.ALLOWANCE), proof.boxes)


def conclude(
    archive: Archive, proof: Proof, settings: dict[str, Any], status: str, **fields: Any
) -> Result:
    """The result as it stands. It is `optimal` only if the gap proves it; otherwise `status`."""
    criterion, target = settings["criterion"], settings["gap"]
    front = archive.front(criterion)
    gap = proof.gap(front, criterion)
    baseline = "method" in settings
    failed = status == "solver_error" and fields.get("notes")
    if not baseline and not failed and gap <= target:
        status = "optimal"
    corners = _deciding_steps(front, criterion)
    still_open = unproven(corners, proof, target) & (status != "optimal")
    return Result(
        instance=archive.instance,
        status=status,
        front=[
            replace(
                point,
                proven=not baseline
                and not still_open[k : k + 2].any()
                and point.G_upper <= point.G * (1 + target),
            )
            for k, point in enumerate(front)
        ],
        gap=gap if front else None,
        lower_bound=Bounds(*proof.lower_bound.tolist()),
        proven_steps=[(a, b) for a, b in proof.boxes.tolist()],
        open_steps=[(a, b) for a, b in np.unique(corners[still_open], axis=0).tolist()],
        settings=settings,
        **fields,
    )
