"""bilevel-exact randomisation-test"""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from bilevel_exact.cli import options


def _table(text: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel="Reading the table")


def _fit(text: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel="Adjustment")


def randomisation_test(
    table: Annotated[
        Path, typer.Argument(metavar="TABLE", help="The subjects, with their arms and the outcome.")
    ],
    designs: Annotated[
        Path, typer.Argument(metavar="SET", help="The set.csv of the draw, or any file of designs.")
    ],
    outcome: Annotated[str, typer.Option(metavar="COLUMN", help="Numbers, or two labels.")],
    level: Annotated[
        float, typer.Option(metavar="SHARE", help="The interval's confidence.")
    ] = 0.95,
    unadjusted: Annotated[bool, _fit("Use the difference of means.", None, "--unadjusted")] = False,
    covariates: Annotated[
        list[str] | None, _fit("Adjust for these; by default, the design's.", "COLUMNS")
    ] = None,
    exclude: Annotated[list[str] | None, _fit("Do not adjust for these.", "COLUMNS")] = None,
    model: Annotated[str, _fit("linear, interactions or quadratic.", "NAME")] = "linear",
    terms: Annotated[list[str] | None, _fit("Terms instead of a model.", "TERMS")] = None,
    id: Annotated[str | None, _table("The column of ids.", "COLUMN")] = None,
    arm: Annotated[str | None, _table("The column of arms.", "COLUMN")] = None,
    categorical: Annotated[
        list[str] | None, _table("Columns whose numbers are levels.", "COLUMNS")
    ] = None,
    missing: Annotated[list[str] | None, _table("Codes for a missing value.", "CODES")] = None,
    fill_missing: Annotated[
        bool, _table("Fill in missing covariates.", None, "--fill-missing")
    ] = False,
    sheet: Annotated[str | None, _table("The workbook's sheet.", "NAME")] = None,
    encoding: Annotated[str | None, _table("The text's encoding.", "NAME")] = None,
    json: options.Json = False,
) -> None:
    """Give the effect's estimate, exact p-value and confidence interval."""
    from dataclasses import asdict

    from bilevel_exact.cli import output
    from bilevel_exact.trial import inference

    done = inference.randomisation_test(
        table,
        designs,
        outcome=outcome,
        unadjusted=unadjusted,
        level=level,
        covariates=options.joined(covariates),
        exclude=options.joined(exclude),
        categorical=options.joined(categorical),
        model=model,
        terms=options.joined(terms),
        id=id,
        arm=arm,
        missing=options.joined(missing),
        fill_missing=fill_missing,
        sheet=sheet,
        encoding=encoding,
    )
    for text in done.notes:
        output.note(f"Note: {text}")
    if json:
        ends = [end if math.isfinite(end) else None for end in done.interval]
        output.show_json(asdict(done) | {"interval": ends})
    else:
        for line in done.summary().splitlines():
            output.say(line)
