"""bilevel-exact allocate"""

from typing import Annotated

import typer

from bilevel_exact.cli import options


def allocate(
    run: options.Run,
    point: options.PointName = "compromise",
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="By default a new one is drawn, and recorded.")
    ] = None,
    labels: Annotated[
        str | None, typer.Option(metavar="A,B", help="Names for the arms -1 and 1.")
    ] = None,
    out: options.OutFile = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Pick a point, and write the subjects' table with an arm column."""
    from bilevel_exact.cli import output
    from bilevel_exact.runs.results import as_json, read_result
    from bilevel_exact.tables.writing import as_csv
    from bilevel_exact.trial import allocation

    result = read_result(run)
    chosen = allocation.allocate(result, point=point, seed=seed, labels=labels)
    record = {
        "instance": result.instance.name,
        "status": result.status,
        "gap": result.gap,
        "point": chosen.point,
        "I": chosen.I,
        "G": chosen.G,
        "seed": chosen.seed,
        "ids": result.instance.subjects.ids,
        "arms": chosen.arms,
        "allocation": chosen.allocation.tolist(),
    }
    if out:
        path = output.target_file(out, ".csv", "allocation.csv")
        table = as_csv(chosen.table)
        # Without a byte-order mark, Excel misreads names that are not ASCII.
        marked = table if table.isascii() else f"\ufeff{table}"
        output.write_all({path: marked, path.with_suffix(".seed.json"): as_json(record)}, overwrite)
    output.note(f"Front: {result.summary(timed=False)}")
    output.note(f"Point {chosen.point}: I = {chosen.I:.8g}, G = {chosen.G:.8g}; seed {chosen.seed}")
    if dropped := result.instance.subjects.dropped:
        output.note(f"Note: {len(dropped)} rows with missing values were dropped, and have no arm")
    output.note(
        "Note: an optimised allocation is not a randomised one; inference rests on the model"
    )
    if json:
        output.show_json(record)
    elif not out:
        output.show_csv(chosen.table)
