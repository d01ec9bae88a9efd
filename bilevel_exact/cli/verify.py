"""bilevel-exact verify"""

import typer

from bilevel_exact.cli import options

_VERDICTS = {
    "verified": "verified: every claim holds",
    "incomplete": "incomplete: nothing false was found, but not everything was checked",
    "false": "FALSE: the result makes a claim that does not hold",
}


def verify(
    run: options.Run,
    engine: options.Engine = "auto",
    solver: options.Solver = "highs",
    time_limit: options.TimeLimit = 60,
    threads: options.Threads = None,
    json: options.Json = False,
) -> None:
    """Check a saved result, trusting nothing in it."""
    from bilevel_exact.cli import output
    from bilevel_exact.runs import verification

    found = verification.verify(
        run, engine=engine, solver=solver, time_limit=time_limit, threads=threads
    )
    if json:
        checks = [check._asdict() for check in found.checks]
        output.show_json({"verdict": found.verdict, "ok": found.ok, "checks": checks})
    else:
        output.show_table([["check", "outcome", "detail"], *found.checks], left=3)
        print(f"\n{_VERDICTS[found.verdict]}")
    raise typer.Exit(0 if found.ok else 1)
