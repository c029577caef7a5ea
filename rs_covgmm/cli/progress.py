"""One progress bar for a whole command, however many stages it turns out to have."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

# The share of what is left that a stage is expected to take.
_SHARES = {"Reading": 0.22, "Searching": 0.08, "Aligning": 0.04, "Matching": 0.75, "Fitting": 0.05, "Checking": 0.2}
_SHARES |= {"References": 0.4, "Pairs": 0.5, "Matching layers": 0.8, "Measuring": 0.97, "Listing": 0.05}
_USUAL_SHARE = 0.15
_LAST_STAGES = ("Writing", "Scenes", "Applying", "Resampling", "Simulating", "Cube")


@dataclass
class Overall:
    """Turns stages, which may repeat, into one fraction that never falls."""

    reached: float = 0.0
    _start: float = 0.0
    _stage: str = ""
    _done: int = 0

    def advance(self, stage: str, done: int, total: int) -> float:
        last = stage in _LAST_STAGES
        if (stage != self._stage or done < self._done) and not (last and self._stage in _LAST_STAGES):
            self._start = self.reached
        self._stage, self._done = stage, done
        share = 1.0 if last else _SHARES.get(stage, _USUAL_SHARE)
        self.reached = max(self.reached, self._start + (1 - self._start) * share * min(done / max(total, 1), 1))
        return self.reached


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """A function of (stage, done, total). It draws on a terminal, or prints lines under RS_COVGMM_PROGRESS."""
    overall = Overall()
    if os.environ.get("RS_COVGMM_PROGRESS") == "lines":
        yield lambda stage, *counts: print(
            f"progress {100 * overall.advance(stage, *counts):.0f} {stage}", file=sys.stderr, flush=True
        )
        return
    if not sys.stderr.isatty():
        yield lambda stage, done, total: None
        return
    from rich.console import Console
    from rich.progress import Progress, TextColumn, TimeRemainingColumn

    columns = (*Progress.get_default_columns()[:3], TimeRemainingColumn(), TextColumn("left"))
    options = {"transient": True, "redirect_stdout": sys.stdout.isatty()}
    with Progress(*columns, console=Console(stderr=True), speed_estimate_period=300, **options) as bar:  # type: ignore[arg-type]
        task = bar.add_task("Opening", total=1)
        yield lambda stage, *counts: bar.update(task, description=stage, completed=overall.advance(stage, *counts))
