"""From a front to the one allocation that a trial will use."""

import os
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bilevel_exact.arrays import Ints
from bilevel_exact.errors import InputError, checked_seed
from bilevel_exact.fronts.points import values_of
from bilevel_exact.fronts.result import Result
from bilevel_exact.geometry.patterns import patterns_of
from bilevel_exact.problem.instance import split_names
from bilevel_exact.runs.results import as_result
from bilevel_exact.scoring.comparison import check_front
from bilevel_exact.tables.table import key
from bilevel_exact.tables.writing import Rows


@dataclass(frozen=True, eq=False)
class Allocation:
    """Point number `point` of a front, randomised from `seed`. `table` starts with its header."""

    point: int
    I: float
    G: float
    seed: int
    allocation: Ints = field(repr=False)
    arms: list[str] = field(repr=False)
    table: Rows = field(repr=False)

    def to_frame(self) -> Any:
        """The table as a pandas data frame of text."""
        import pandas as pd

        return pd.DataFrame(list(self.table[1:]), columns=list(self.table[0]))


def choose_point(result: Result, point: str | int) -> int:
    """The index of a point. The compromise has the least worst ratio to the two best values."""
    values, name = values_of(result.front), str(point).strip().casefold()
    named = {
        "i": 0,
        "g": len(values) - 1,
        "compromise": int((values / values.min(axis=0)).max(axis=1).argmin()),
    }
    if name in named:
        return named[name]
    if not (name.isdecimal() and 1 <= int(name) <= len(values)):
        raise InputError(
            f"there is no point {point!r}: choose G, I, compromise, or 1 to {len(values)}"
        )
    return int(name) - 1


def allocate(
    result: Result | str | os.PathLike[str],
    *,
    point: str | int = "compromise",
    seed: int | None = None,
    labels: str | Sequence[str] | None = None,
) -> Allocation:
    """Pick a point, and randomise which arm is which and the order among equal subjects.

    That is all the randomness there is: an optimised allocation is not a randomised one.
    """
    result = as_result(result)
    check_front(result)
    index = choose_point(result, point)
    seed = secrets.randbelow(10**9) if seed is None else checked_seed(seed)
    names = split_names(labels) if labels is not None else list(result.instance.subjects.arm_labels)
    if len(names) != 2 or key(names[0]) == key(names[1]):
        raise InputError("--labels takes two different names, as in control,treatment")
    chosen = result.front[index]
    x = _randomised(result, chosen.allocation, seed)
    arms = [names[int(arm > 0)] for arm in x]
    return Allocation(index + 1, chosen.I, chosen.G, seed, x, arms, _table(result, arms))


def _randomised(result: Result, x: Ints, seed: int) -> Ints:
    """From the raw bits of PCG64, so that a recorded seed gives the same arms in every release."""
    if result.settings.get("user_constraint"):  # which may tell any two subjects apart
        return x
    instance = result.instance
    draws = np.random.PCG64(seed).random_raw(instance.n + 1)
    pattern = patterns_of(instance).pattern
    free = np.flatnonzero(pattern >= 0)
    shuffled = x.copy()
    shuffled[free[np.lexsort((draws[free], pattern[free]))]] = x[
        free[np.lexsort((free, pattern[free]))]
    ]
    return -shuffled if instance.constraints.symmetric and int(draws[-1]) >> 63 else shuffled


def _table(result: Result, arms: list[str]) -> Rows:
    """The new column is `arm`. The trial's own arms are kept beside it, as `original_arm`."""
    subjects = result.instance.subjects
    header = list(subjects.header)

    def unused(name: str) -> str:
        return unused(f"{name}_") if key(name) in map(key, header) else name

    if subjects.arm_column is not None:
        header[subjects.arm_column] = unused("original_arm")
    if (
        subjects.id_column is not None
        and header[subjects.id_column] == f"z{subjects.id_column + 1}"
    ):
        header[subjects.id_column] = unused("id")
    return [
        [*header, unused("arm")],
        *([*row, arm] for row, arm in zip(subjects.rows, arms, strict=True)),
    ]
