"""``rs-covgmm batch`` and ``rs-covgmm status``."""

import json
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from rs_covgmm.cli import terminal
from rs_covgmm.cli.progress import progress_bar
from rs_covgmm.errors import redact
from rs_covgmm.storage.names import address_of

if TYPE_CHECKING:
    from rs_covgmm.batch.rows import Row
    from rs_covgmm.batch.run import StaleScene


_LISTED_A_LINE = 1000
_LOGGED_FIGURES = [
    f"{figure}_{unit}"
    for figure in ("offset_ce90", "offset_rmse", "distance", "uncertainty", "ce90")
    for unit in ("m", "px")
]
_ANNOUNCED = ("References", "Pairs")  # stages that come before any scene is finished
_QUIET_SECONDS = 10  # after which a long stage gets a line of the log


@dataclass
class TextLog:
    """One line an event, as text or JSON."""

    as_json: bool
    bar: Callable[[str, int, int], None]
    to_stderr: bool = False
    done: int = 0
    due: int = 0
    items: int = 0
    stage: str = ""
    spoke: float = field(default_factory=time.monotonic)

    def event(self, name: str, text: str, **facts: Any) -> None:
        now, self.spoke = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"), time.monotonic()
        terminal.say(
            json.dumps({"time": now, "event": name, **facts}) if self.as_json else f"{now} {text}", self.to_stderr
        )

    def listed(self, done: int, total: int) -> None:
        """A line for each thousand, so that a log shows a long listing too."""
        self.bar("Listing", done, total or done + _LISTED_A_LINE)
        if done // _LISTED_A_LINE > self.items // _LISTED_A_LINE:
            self.event("listed", f"listed {done:,}{f' of {total:,}' if total else ''} items", items=done)
        self.items = done

    def planned(self, scenes: int, due: int) -> None:
        self.due = due
        self.bar("Scenes", 0, due)
        self.event("planned", f"{due:,} of {scenes:,} scenes to do", scenes=scenes, due=due)

    def progress(self, stage: str, done: int, total: int) -> None:
        self.bar(stage, done, total)
        if (stage in _ANNOUNCED and stage != self.stage) or time.monotonic() > self.spoke + _QUIET_SECONDS:
            self.event("progress", f"{stage.lower()}: {done:,} of {total:,}", stage=stage, done=done, total=total)
        self.stage = stage

    def scene(self, row: "Row") -> None:
        from rs_covgmm.report.wording import distance, offset_text

        self.done += 1
        self.bar("Scenes", self.done, self.due)
        figures = {name: row.figures.get(name) for name in _LOGGED_FIGURES}
        uncertainty = distance(figures["uncertainty_m"], figures["uncertainty_px"])
        remark = "" if row.figures.get("significant") else ", not significant"
        detail = f"offset {offset_text(row.figures)} as delivered{remark}; uncertainty {uncertainty}"
        text = f"{row.verdict} {row.scene}: {row.message if figures['uncertainty_px'] is None else detail}"
        self.event(
            "scene",
            _audited(row.scene, row.audit) if row.audit else text,
            scene=row.scene,
            verdict=row.verdict,
            reason=row.reason,
            message=row.message,
            **figures,
        )
        if row.warnings and not row.audit:
            self.warning(f"{row.scene}: {row.warnings}")

    def warning(self, message: str) -> None:
        self.event("warning", f"warning: {message}", message=message)


def _audited(scene: str, audit: Mapping[str, Any]) -> str:
    from rs_covgmm.report.wording import figure

    if not (measured := audit["measured"]):
        return f"not measured {scene}: {audit['note']}"
    offset = f"CE90 {figure(measured['ce90_m'])} ± {figure(measured['uncertainty_m'])} m as delivered"
    return f"measured {scene}: {offset}. {audit['note']}".rstrip(" .")


def _show_plan(planned: "StaleScene", is_joint: bool, as_json: bool) -> None:
    scene = planned.scene
    references, companions = ([redact(name) for name in names] for names in (scene.references, scene.companions))
    if as_json:
        facts = {"scene": scene.key, "why": planned.why, "references": references, "companions": companions}
        terminal.say(json.dumps(facts))
        return
    paired = (
        redact(scene.problem.message if scene.problem else "")
        or ", ".join(references)
        or ("the series" if is_joint else "no reference")
    )
    beside = "".join(f" + {Path(name).name}" for name in companions)
    terminal.say(f"{planned.why or 'done':<11}{scene.key}{beside} <- {paired}")


def batch(
    job_file: Annotated[Path, Argument(metavar="JOB.toml", help="Names the reference, the targets and out.")],
    dry_run: Annotated[bool, Option("--dry-run", help="Print the pairing, and write nothing.")] = False,
    retry_failed: Annotated[bool, Option("--retry-failed", help="Also redo scenes that failed.")] = False,
    afresh: Annotated[bool, Option("--afresh", help="Solve a joint job anew, moving delivered scenes too.")] = False,
    workers: terminal.Workers = None,
    scheduler: terminal.Scheduler = None,
    as_json: Annotated[
        bool, Option("--json", help="Log JSON lines instead of text.", rich_help_panel=terminal.RUNNING)
    ] = False,
) -> None:
    """Register an archive, doing only what is new, changed or missing.

    The exit status covers earlier runs too: 1 if any scene failed, else 3 if any was rejected, else 0.
    """
    from rs_covgmm.batch import run
    from rs_covgmm.batch.job import read_job

    job = read_job(job_file, workers=workers, scheduler=scheduler)
    with progress_bar() as progress:
        log = TextLog(as_json, progress)
        if dry_run:
            for each in run.dry_run(job, retry_failed, log, afresh):
                _show_plan(each, job.joint, as_json)
            return
        tally = run.run_job(job, retry_failed, log, afresh)
    log.event("finished", f"{tally.text}; see {address_of(job.out / 'index.html')}", **tally._asdict())
    raise typer.Exit(
        terminal.FAILED if "failed" in tally.counts else terminal.REJECTED if "rejected" in tally.counts else 0
    )


def status(
    folder: Annotated[Path, terminal.place("DIR", "A job's out folder.")], as_json: terminal.Json = False
) -> None:
    """Show what a batch has done, and why scenes failed."""
    from rs_covgmm.batch.opening import read_rows
    from rs_covgmm.batch.summary import Tally, summary_row, worst_first

    scenes, tolerance = read_rows(folder)
    rows = [summary_row(row, tolerance) | {"references": row.references} for row in worst_first(scenes.values())]
    tally = Tally.of(scenes.values())
    if as_json:
        typer.echo(json.dumps({"counts": tally.counts, "scenes": rows}, indent=1))
        return
    terminal.say(tally.text)
    for row in rows:
        if row["reason"]:
            terminal.say(f"  {row['verdict']:<9}{row['scene']}: {row['message']} ({row['reason']})")
