"""What a certificate costs: the time to check a front, beside the time to find and prove it."""

import tempfile
import time
from pathlib import Path
from typing import Any

import bilevel_exact as bx
from benchmarks.sections import Table

INSTANCES = (
    "random:n30-c2-b2-s1",
    "random:n40-c2-b1-s1",
    "random:n50-c2-b0-s5",
    "random:n50-c2-b2-s2",
    "random:n60-c2-b2-s1",
    "table1:n100-p6-h4",
    "table1:n150-p6-h1",
)


def checking() -> Table:
    """On all cores. Checking includes making the hints and deciding every point."""
    bx.verify(bx.solve("random:n20-c2-b1-s1"))  # loads the kernels
    titles = ["instance", "points", "solve, s", "check, s", "check / solve", "certified"]
    rows: list[list[Any]] = [[*titles, "certificate, kB"]]
    with tempfile.TemporaryDirectory() as folder:
        for name in INSTANCES:
            result, out = bx.solve(name, time_limit=600), Path(folder, "certificate.json")
            start = time.perf_counter()
            found = bx.verify(result, strict=True, time_limit=600, out=out, overwrite=True)
            seconds = time.perf_counter() - start
            times = [f"{result.seconds:.3g}", f"{seconds:.3g}", f"{seconds / result.seconds:.1f}"]
            size = round(out.stat().st_size / 1000)
            rows.append([name, len(result.front), *times, "yes" if found.certified else "no", size])
    return Table(rows)
