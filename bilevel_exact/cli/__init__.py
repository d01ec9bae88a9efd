"""The command line. Each command imports what it needs when it runs, so that --help is quick."""

import atexit
import gc
import logging
import os
import sys
from typing import Annotated

import typer

from bilevel_exact.cli.allocate import allocate
from bilevel_exact.cli.baseline import baseline
from bilevel_exact.cli.campaign import campaign
from bilevel_exact.cli.compare import compare
from bilevel_exact.cli.evaluate import evaluate
from bilevel_exact.cli.export import export
from bilevel_exact.cli.generate import generate
from bilevel_exact.cli.report import report
from bilevel_exact.cli.solve import solve
from bilevel_exact.cli.verify import verify

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (
    solve,
    evaluate,
    baseline,
    compare,
    allocate,
    report,
    verify,
    generate,
    export,
    campaign,
):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        import bilevel_exact

        print(f"bilevel-exact {bilevel_exact.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Find and prove the G-I Pareto front of a two-armed trial design."""


def main() -> None:
    from bilevel_exact.errors import BilevelError

    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its matrices are small; it starts faster
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    logging.getLogger("bilevel_exact").addHandler(_Notes())
    try:
        app(prog_name="bilevel-exact")
    except (BilevelError, OSError) as error:
        from bilevel_exact.cli.output import note

        note(f"Error: {error}")
        sys.exit(getattr(error, "exit_status", 2))
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        atexit.register(gc.freeze)  # collecting numba's objects at exit takes a quarter of a second


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from bilevel_exact.cli.output import note

        note(record.getMessage())
