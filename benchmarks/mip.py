"""Whole fronts by the mip engine, set against those of the lattice engine."""

from typing import Any

import bilevel_exact as bx
from benchmarks.sections import Table, _time
from bilevel_exact.fronts import staircase
from bilevel_exact.fronts.points import values_of

_LIMIT = 600
_INSTANCES = [
    *(f"random:n{n}-c2-b2-s1" for n in (32, 36, 40)),
    *(f"table1:n100-p6-h{h}" for h in range(1, 6)),
]


def mip() -> Table:
    rows: list[list[Any]] = [["instance", "status", "points", "seconds", "ε - 1 against lattice"]]
    for name in _INSTANCES:
        result, exact = bx.solve(name, engine="mip", time_limit=_LIMIT), bx.solve(name)
        factor = staircase.cover_factor(values_of(result.front), values_of(exact.front))
        rows.append([name, result.status, len(result.front), _time(result), f"{factor - 1:.0e}"])
    return Table(rows)
