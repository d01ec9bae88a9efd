"""Unequal arms and variances, and how gaps fall with time."""

from typing import Any

import numpy as np

import bilevel_exact as bx
from benchmarks.sections import SEEDS, Table


def _one_in_ten() -> bx.Instance:
    """Sixty subjects with one score, of whom each of three strata gives the small arm its tenth."""
    rng = np.random.default_rng(1)
    table = {
        "stratum": np.repeat(["a", "b", "c"], [11, 27, 22]),
        "score": rng.normal(size=60).round(2),
    }
    return bx.Instance(table, covariates="score", strata="stratum", arm_sizes="9:1")


def general() -> Table:
    rows: list[list[Any]] = [["instance", "asked for", "limit", "seconds", "points", "proven gap"]]
    two_to_one, nine_to_one = {"arm_sizes": "2:1"}, {"arm_sizes": "9:1"}
    work: list[tuple[Any, dict[str, Any], int]] = [
        ("random:n150-c2-b2-s1", two_to_one | {"criterion": "I"}, 20),
        ("random:n150-c2-b2-s1", two_to_one, 30),
        ("random:n60-c2-b2-s1", two_to_one, 300),
        ("random:n60-c2-b2-s1", {"variances": "4:1"}, 300),
        ("random:n60-c2-b2-s1", {"population": "sample"}, 300),
        ("random:n70-c1-b0-s1", nine_to_one, 60),
        (_one_in_ten(), {}, 60),
        ("random:n2000-c2-b2-s1", two_to_one, 10),
    ]
    for instance, options, limit in work:
        result = bx.solve(instance, time_limit=limit, **options)
        name = instance if isinstance(instance, str) else "n = 60, one covariate, three strata"
        asked = ", ".join(f"{key} {value}" for key, value in (options or nine_to_one).items())
        figures = [f"{result.seconds:.3g}", len(result.front), f"{result.gap:.1e}"]
        rows.append([name, asked.replace("_", " "), limit, *figures])
    return Table(rows)


def gaps() -> Table:
    limits = (5, 10, 20, 40, 80)
    rows: list[list[Any]] = [["instance", *(f"{limit} s" for limit in limits)]]
    for name, sizes in (("table1:n100-p20-h4", "1:1"), ("random:n150-c2-b2-s1", "2:1")):
        runs = [bx.solve(name, arm_sizes=sizes, time_limit=limit) for limit in limits]
        rows.append([f"{name}, {sizes}", *(f"{result.gap:.2e}" for result in runs)])
    return Table(rows)


def signs() -> Table:
    rows: list[list[Any]] = [["work", "limit", "result"]]
    names = [f"table1:n100-p20-h{h}" for h in SEEDS]
    runs = [bx.solve(name, criterion="I", gap=0.005, time_limit=30) for name in names]
    figures = "; ".join(f"{result.gap:.1e} in {result.seconds:.0f} s" for result in runs)
    rows.append(["Table 1, n = 100, p = 20, least I to a gap of 5e-3", 30, figures])
    for p in (30, 60):
        result = bx.solve(bx.generate(300, continuous=p - 1, binary=0, seed=1), time_limit=20)
        exact = sum(point.G_upper == point.G for point in result.front)
        figures = f"G exact at {exact} of {len(result.front)} points; gap {result.gap:.1e}"
        rows.append([f"n = 300, linear, p = {p}", 20, figures])
    return Table(rows)
