"""What a solve says while it runs."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.text import Text

from bilevel_exact.cli.output import note
from bilevel_exact.clock import Clock
from bilevel_exact.fronts import wording
from bilevel_exact.fronts.result import Result

_TERMINAL_SECONDS = 0.25  # between updates of the live line
_LOG_SECONDS = 5.0  # between lines in a log, at first; they thin out as the run goes on
_LOG_SHARE = 0.2

# A proof counts as far off if the run has lasted this long, and its second half has not cut the
# gap by this factor.
_PATIENCE_SECONDS = 5.0
_BRISK = 10.0


class Progress:
    """A watcher for a solve, which shows the gap, and says once that a proof is far off."""

    def __init__(self, clock: Clock, saving: bool, live: Callable[[str], None] | None) -> None:
        self._clock, self._saving, self._live = clock, saving, live
        self._look_at = 0.0
        self._log_at = _LOG_SECONDS / 5
        self._gaps: list[tuple[float, float]] = []
        self._advised = False

    def __call__(self, result_so_far: Callable[[], Result]) -> None:
        now = self._clock.elapsed
        if now < self._look_at:
            return
        result = result_so_far()
        gap = "unknown" if result.gap is None else wording.percent(result.gap)
        line = f"{result.seconds:.0f} s: {wording.counted(len(result.front), 'point')}, gap {gap}"
        if self._live:
            self._live(f"{line}. Ctrl-C stops with the best so far.")
        elif now >= self._log_at:
            note(line)
            self._log_at = now + max(_LOG_SECONDS, _LOG_SHARE * now)
        if not self._advised and result.gap is not None and self._far_off(now, result.gap):
            self._advised = True
            note(self._advice(result, result.gap))
        quiet = self._advised and not self._live
        self._look_at = self._log_at if quiet else self._clock.elapsed + _TERMINAL_SECONDS

    def _far_off(self, now: float, gap: float) -> bool:
        self._gaps.append((now, gap))
        earlier = [old for then, old in self._gaps if then <= now / 2] or [self._gaps[0][1]]
        return now >= _PATIENCE_SECONDS and gap * _BRISK > earlier[-1] and not self._clock.stopped

    def _advice(self, result: Result, gap: float) -> str:
        limit = self._clock.limit
        ending = f"stops after {limit:g} s" if math.isfinite(limit) else "has no time limit"
        return (
            f"The proof looks far off, and this run {ending}. It is already proven that no "
            f"allocation is more than {wording.percent(gap)} better than the designs in hand. "
            "Ctrl-C stops now and shows them"
            f"{'' if self._saving else ', but without --out they are not saved'}. To stop sooner "
            f"next time, give --gap {wording.rounded(gap, 1):g} or --time-limit SECONDS."
        )


@contextmanager
def progress(clock: Clock, saving: bool) -> Iterator[Progress]:
    """A live line on a terminal, and otherwise a line now and then."""
    console = Console(file=sys.stderr)
    if not (console.is_terminal and console.is_interactive):
        yield Progress(clock, saving, None)
        return
    with console.status("Solving") as status:
        yield Progress(clock, saving, lambda line: status.update(Text(line)))
