"""bilevel-exact baseline"""

from typing import Annotated

import typer

from bilevel_exact.cli import options
from bilevel_exact.clock import Clock

_METHODS = "random, zhang-heuristic, zhang-exact, algorithm1, pareto-search, bhat or bertsimas."


@options.with_instance_flags
def baseline(
    flags: options.InstanceFlags,
    source: options.Source,
    method: Annotated[str, typer.Option(metavar="NAME", help=_METHODS)],
    solver: options.Solver = "highs",
    gap: Annotated[
        float | None, typer.Option(metavar="REL", help="For its own program; 1e-6 by default.")
    ] = None,
    time_limit: options.TimeLimit = 300,
    seed: options.Seed = None,
    threads: Annotated[
        int, typer.Option(metavar="N", min=1, help="At most this many; a baseline uses one.")
    ] = 1,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Run a method from the literature, and report its true G and I."""
    clock = Clock(time_limit)
    from bilevel_exact.api import baseline_within
    from bilevel_exact.cli import output

    instance = flags.read(source)
    output.finish(
        lambda: baseline_within(
            clock, instance, method, out, overwrite, seed=seed, solver=solver, gap=gap
        ),
        json,
        out,
    )
