"""Pictures of fronts, as PNG bytes. Users' text is never read as mathematics."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from bilevel_exact import tolerances
from bilevel_exact.arrays import Floats
from bilevel_exact.fronts import staircase
from bilevel_exact.fronts.points import values_of
from bilevel_exact.fronts.result import Result
from bilevel_exact.tables.writing import printable

Series = Sequence[tuple[str, Floats]]

BLUE, AMBER = "#0b5394", "#f6d9a8"
COLOURS = ("#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7f3c8d", "#555555", "#a6761d")
_MARKERS = "s^DvPX*<>"
_STYLE = {
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-12, 12),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e8e8e8",
    "font.size": 10,
    "legend.frameon": False,
}


@contextmanager
def drawing(width: float, height: float) -> Iterator[Figure]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield Figure(figsize=(width, height), layout="constrained")


def as_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=120, metadata={"Software": None})
    return buffer.getvalue()


def label(text: str, width: int = 44) -> str:
    """Shortened, and with no leading underscore, which would hide it from a legend."""
    text = printable(text)
    return ("\u200a" if text.startswith("_") else "") + (
        text if len(text) <= width else "…" + text[1 - width :]
    )


def front_picture(result: Result, others: Series = ()) -> bytes:
    """The front at its own scale and, if there are other designs, all of them on log scales."""
    others = [(name, values) for name, values in others if len(values)]
    with drawing(11 if others else 7.2, 5) as figure:
        figure.suptitle(
            f"{label(result.instance.name, 60)}\n{result.summary(timed=False)}", fontsize=11
        )
        if not result.front:
            return as_png(figure)
        panels = figure.subplots(1, 2 if others else 1, squeeze=False)[0]
        _close_up(panels[0], result, others)
        if others:
            panels[0].set_title("Close to the front", fontsize=10)
            _wide_view(panels[1], result, others)
        handles, names = panels[0].get_legend_handles_labels()
        figure.legend(handles, names, loc="outside lower center", ncols=min(4, len(names)))
        return as_png(figure)


def _close_up(axes: Axes, result: Result, others: Series) -> None:
    front = values_of(result.front)
    bounds = staircase.notches(staircase.maximal(np.array(result.proven_steps)))
    criterion = result.settings["criterion"]
    banded = result.gap is not None and result.gap > tolerances.MIP_GAP
    low, high = front.min(axis=0), front.max(axis=0)
    if banded:
        shown = np.array([criterion != "G", criterion != "I"])
        low = np.where(shown, np.minimum(low, [result.lower_bound.I, result.lower_bound.G]), low)
    pad = np.where(high > low, 0.07 * (high - low), 1e-3 * high)
    low, high = low - pad, high + pad

    def stairs(points: Floats) -> tuple[Floats, Floats]:
        """The edge of what the points dominate."""
        far = np.maximum(high, points.max(axis=0))
        return np.append(np.repeat(points[:, 0], 2), far[0]), np.append(
            far[1], np.repeat(points[:, 1], 2)
        )

    if banded or criterion != "both" or len(result.open_steps):
        edge, front_edge = stairs(bounds), stairs(front)
        outline = (np.append(edge[k], front_edge[k][::-1]) for k in (0, 1))
        axes.fill(*outline, color=AMBER, alpha=0.6, linewidth=0, label="unproven: may hold designs")
        axes.plot(*edge, color="#b8791a", linewidth=1, linestyle="--", label="proven bound")
    axes.plot(*stairs(front), color=BLUE, linewidth=1)
    proven = np.array([point.proven for point in result.front])
    for chosen, fill, name in (
        (proven, BLUE, "proven point"),
        (~proven, "white", "best known point"),
    ):
        if chosen.any():
            axes.plot(*front[chosen].T, "o", color=BLUE, mfc=fill, markersize=5, label=name)
    _scatter(axes, others, np.zeros(2), np.ones(2))
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.set(xlabel="I, the average variance", ylabel="G, the worst-case variance")
    axes.xaxis.set_major_locator(MaxNLocator(5))


def _wide_view(axes: Axes, result: Result, others: Series) -> None:
    """In per cent above the floor, on log scales, which sets a narrow front apart."""
    floor = np.array(result.instance.floor) * (1 - tolerances.DEFAULT_GAP)
    excess = 100 * (values_of(result.front) / floor - 1)
    axes.plot(*excess.T, "o-", color=BLUE, markersize=4, linewidth=1, drawstyle="steps-post")
    _scatter(axes, others, floor, 100 / floor)
    axes.set(xscale="log", yscale="log", xlabel="I above its floor", ylabel="G above its floor")
    axes.set_title("All designs", fontsize=10)
    for axis, (low, high) in ((axes.xaxis, axes.get_xlim()), (axes.yaxis, axes.get_ylim())):
        if high < 4 * low:
            axis.set_major_locator(MaxNLocator(5))
        elif high < 200 * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}%"))
        axis.set_minor_formatter(NullFormatter())


def _scatter(axes: Axes, others: Series, origin: Floats, scale: Floats) -> None:
    for k, (name, values) in enumerate(others):
        axes.plot(
            *((values - origin) * scale).T,
            linestyle="",
            mfc="none",
            markersize=8,
            label=label(name),
            marker=_MARKERS[k % len(_MARKERS)],
            color=COLOURS[k % len(COLOURS)],
        )


def design_space_picture(curves: Series) -> bytes:
    """Each curve is a sample of variances; it is drawn against the share of the region below it."""
    with drawing(7.2, 4) as figure:
        axes = figure.subplots()
        for (name, variances), colour in zip(curves, (BLUE, *COLOURS * len(curves)), strict=False):
            shares = np.linspace(0, 1, len(variances))
            axes.plot(shares, np.sort(variances), color=colour, label=label(name))
        axes.set(
            xlim=(0, 1), ylim=(0, None), xlabel="Fraction of the design space", ylabel="Variance"
        )
        axes.legend(loc="upper left")
        return as_png(figure)
