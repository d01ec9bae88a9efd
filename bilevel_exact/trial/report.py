"""One self-contained HTML page about a result."""

import base64
from importlib import resources
from typing import Any

import jinja2
import numpy as np

from bilevel_exact.arrays import Floats, Ints
from bilevel_exact.errors import InputError
from bilevel_exact.fronts.points import Point, checked_point, values_of
from bilevel_exact.fronts.result import front_rows
from bilevel_exact.problem.instance import Instance
from bilevel_exact.runs.designs import own_allocation
from bilevel_exact.scoring import plots
from bilevel_exact.scoring.comparison import Comparison, readable_rows
from bilevel_exact.tables.subjects import label_text
from bilevel_exact.tables.writing import Rows, printable, rounded_down, shown
from bilevel_exact.trial.allocation import choose_point

_SAMPLE = 4000
_OWN = "the trial's own allocation"


def report_html(comparison: Comparison, point: str | int) -> str:
    result, instance = comparison.reference, comparison.reference.instance
    index = choose_point(result, point)
    own, own_note = _own_point(instance)
    featured = {f"point {index + 1}": result.front[index]} | ({_OWN: own} if own else {})
    others = [(entry.name, np.array(entry.front)) for entry in comparison.scores]
    if own:
        others.insert(0, (_OWN, values_of([own])))
    z = instance.region.sample(np.random.default_rng(0), _SAMPLE)
    curves = [(name, _variances(instance, design, z)) for name, design in featured.items()]
    source = resources.files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {"shown": shown, "printable": printable, "rounded_down": rounded_down}
    header, *rows = front_rows(result)
    return environment.from_string(source).render(
        result=result,
        instance=instance,
        number=index + 1,
        chosen=result.front[index],
        own=own,
        notes=[*result.notes, *instance.subjects.notes, *own_note, *comparison.notes],
        front=[[*header[:4], *(c.name for c in instance.subjects.covariates)], *rows],
        scores=readable_rows(comparison) if comparison.scores else None,
        set_aside=[(s.name, entry) for s in comparison.scores for entry in s.set_aside],
        balance={name: _balance(instance, design.allocation) for name, design in featured.items()},
        worst=[
            ["", "variance", *result.front[index].worst_case],
            *([name, design.G, *design.worst_case.values()] for name, design in featured.items()),
        ],
        columns=[
            ["column", "use"],
            *zip(instance.subjects.header, instance.subjects.roles, strict=True),
        ],
        front_picture=_embedded(plots.front_picture(result, others)),
        space_picture=_embedded(plots.design_space_picture(curves)),
        sample=_SAMPLE,
    )


def _embedded(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _own_point(instance: Instance) -> tuple[Point | None, list[str]]:
    if instance.subjects.arm_column is None:
        return None, []
    try:
        x = own_allocation(instance)
        point = checked_point(instance, x)
    except InputError as error:
        return None, [f"The trial's own allocation is not shown: {error}."]
    violation = instance.constraints.violation(x)
    return point, [f"The trial's own allocation is outside the constraints: {violation}."] * bool(
        violation
    )


def _variances(instance: Instance, point: Point, z: Floats) -> Floats:
    """Over a sample of the region, and at the worst case, so that each curve ends at its G."""
    covariance = instance.whitening.covariance(point.allocation)
    assert covariance is not None  # the point has been evaluated
    return np.append(instance.region.variances(instance.whitening.in_terms(covariance), z), point.G)


def _balance(instance: Instance, x: Ints) -> Rows:
    """Each arm's means and counts, with the difference in units of the sample's deviation."""
    subjects, arms = instance.subjects, (x < 0, x > 0)
    rows: list[list[Any]] = [
        ["", *(f"arm {name}" for name in subjects.arm_labels), "standardised difference"],
        ["subjects", *(int(arm.sum()) for arm in arms), ""],
    ]

    def add(name: str, values: Floats, cells: list[str]) -> None:
        difference = (values[arms[1]].mean() - values[arms[0]].mean()) / (values.std(ddof=1) or 1)
        rows.append([name, *cells, f"{round(difference, 3) + 0.0:.3f}"])

    for covariate, values in zip(subjects.covariates, subjects.values.T, strict=True):
        if not covariate.levels:
            cells = [f"{values[arm].mean():.4g} ({values[arm].std(ddof=1):.3g})" for arm in arms]
            add(f"{covariate.name}: mean (SD)", values, cells)
        for k, level in enumerate(covariate.levels):
            has = (values == k).astype(float)
            cells = [f"{has[arm].sum():.0f} ({has[arm].mean():.0%})" for arm in arms]
            add(f"{covariate.name} = {label_text(level)}", has, cells)
    return rows
