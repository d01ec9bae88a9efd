"""Python's keywords: those that state an instance, and a check of their spelling."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec, TypedDict, TypeVar, get_args

from bilevel_exact.errors import KeywordError, nearest

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")
Names = str | Sequence[str]


class InstanceOptions(TypedDict, total=False):
    """These state the problem. Where one takes names, give a list or one text with commas.

    model: "linear" (the default), "interactions" or "quadratic".
    terms: The terms instead of a model, as in "age,sex,age:sex,age^2".
    max_imbalance: The largest difference between the arms' sizes (1), or "any".
    arm_sizes: The arms' sizes or their ratio: "2:1", or {"drug": 2, "placebo": 1}.
    variances: The arms' error variances, in the same forms.
    population: Whom G and I are over: "region" (the default), "sample", a file or a frame.
    pin: A column of fixed arms, or a mapping from rows, from 0, to -1 or 1.
    strata: Columns within each of whose combinations the arms are balanced.
    covariates: Use only these columns.
    exclude: These columns are not covariates.
    id: The column of ids.
    arm: The column of the trial's own arms.
    categorical: Columns whose numbers are levels.
    range: The ranges that G and I are over, as in {"age": (18, 80)}.
    coded: The numbers are already on the range -1 to 1.
    missing: Further codes for a missing value: -99, "smoker=9" or {"smoker": [8, 9]}.
    fill_missing: Keep incomplete subjects, with the column's median or commonest level.
    drop_missing: Leave out incomplete subjects.
    sheet: The workbook's sheet.
    encoding: The text file's encoding.
    name: What results and plots call the instance.
    """

    model: str | None
    terms: Names | None
    max_imbalance: int | str | None
    arm_sizes: str | Sequence[int] | Mapping[str, int] | None
    variances: str | Sequence[float] | Mapping[str, float] | None
    population: Any
    pin: str | Sequence[Any] | Mapping[Any, Any] | None
    strata: Names | None
    covariates: Names | None
    exclude: Names | None
    id: str | None
    arm: str | None
    categorical: Names | None
    range: Mapping[str, tuple[float, float]] | None
    coded: bool | None
    missing: Any
    fill_missing: bool | None
    drop_missing: bool | None
    sheet: str | None
    encoding: str | None
    name: str | None


def public(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
    """Refuse a misspelt keyword, and suggest the nearest.

    `**options: Unpack[InstanceOptions]` is spelt out in the signature and the docstring, where
    notebooks and `help` look; editors read the annotation.
    """
    signature, text = inspect.signature(function), inspect.getdoc(function)
    parameters = dict(signature.parameters)
    if "options" in parameters:
        (options,) = get_args(parameters.pop("options").annotation)
        for name, kind in options.__annotations__.items():
            added = inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None)
            parameters.setdefault(name, added.replace(annotation=kind))
        text = f"{text}\n\n{inspect.getdoc(options)}"

    @functools.wraps(function)
    def checked(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Returned:
        for name in keywords:
            if name not in parameters:
                title = function.__qualname__.removesuffix(".__init__")
                known = [known for known in parameters if known != "self"]
                advice = nearest(name, known) or f" It takes {', '.join(known)}."
                raise KeywordError(f"{title} has no keyword {name!r}.{advice}")
        return function(*arguments, **keywords)

    checked.__doc__ = text
    checked.__signature__ = signature.replace(parameters=list(parameters.values()))  # type: ignore[attr-defined]
    return checked
