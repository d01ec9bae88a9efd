"""bilevel-exact compare"""

from typing import TYPE_CHECKING

from bilevel_exact.cli import options
from bilevel_exact.errors import InputError

if TYPE_CHECKING:
    from bilevel_exact.scoring.comparison import Comparison

_FILES = ("scores.csv", "scores.md", "scores.tex", "fronts.txt", "compare.png")


def compare(
    run: options.Run,
    designs: options.DesignFiles = None,
    baselines: options.Baselines = None,
    seeds: options.Seeds = 5,
    seed: options.Seed = None,
    time_limit: options.BaselineLimit = 20,
    solver: options.Solver = "highs",
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Score designs and baselines against a saved front."""
    from bilevel_exact.cli import output
    from bilevel_exact.runs.results import read_result
    from bilevel_exact.scoring import comparison, scores
    from bilevel_exact.tables.writing import refuse_existing

    result = read_result(run)
    if not designs and not baselines:
        raise InputError("there is nothing to compare: give files of designs, or --baselines")
    paths = [out / name for name in _FILES] if out else []
    refuse_existing(paths, overwrite)
    sources = comparison.named_files(designs or [])
    scored = comparison.compare_all(
        result, sources, options.joined(baselines), seeds, seed, time_limit, solver
    )
    output.note(f"Reference: {result.instance.describe()}; {result.summary(timed=False)}")
    for text in scored.notes:
        output.note(f"Note: {text}")
    for score in scored.scores:
        for entry in score.set_aside:
            output.note(f"Set aside: {score.name}, design {entry['design']}; {entry['reason']}")
    if json:
        output.show_json(comparison.comparison_record(scored))
    else:
        output.show_table(comparison.readable_rows(scored))
        print(f"\n{scores.CAPTION}")
    if out:
        output.write_all(dict(zip(paths, _exports(scored), strict=True)), overwrite)


def _exports(scored: "Comparison") -> list[str | bytes]:
    import numpy as np

    from bilevel_exact.scoring import comparison, plots, scores
    from bilevel_exact.tables import writing

    rows = comparison.readable_rows(scored)
    remarks = " ".join([scores.CAPTION, *scored.notes])
    fronts = [(score.name, score.front) for score in scored.scores]
    reference = [(point.I, point.G) for point in scored.reference.front]
    return [
        writing.as_csv(comparison.score_rows(scored)),
        f"{writing.as_markdown(rows)}\n{remarks}\n",
        f"% {writing.printable(remarks)}\n{writing.as_latex(rows)}",
        writing.as_moocore([("reference", reference), *fronts]),
        plots.front_picture(scored.reference, [(name, np.array(front)) for name, front in fronts]),
    ]
