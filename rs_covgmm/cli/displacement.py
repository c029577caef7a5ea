"""``rs-covgmm displacement``."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from rs_covgmm.cli import terminal
from rs_covgmm.cli.progress import progress_bar
from rs_covgmm.settings import DisplacementSettings, check_scheduler
from rs_covgmm.storage.names import address_of

if TYPE_CHECKING:
    from rs_covgmm.motion.displacement_map import Summary


def displacement(
    result: Annotated[Path, terminal.place("RESULT", "The STEM.json or STEM.gpkg that register wrote.")],
    out: terminal.Out,
    step: Annotated[
        int | None, Option(metavar="PX", help="The side of a cell.  [default: 2 to 16, by the scene's size]")
    ] = None,
    reach: Annotated[
        int | None, Option(metavar="PX", help="The longest displacement to look for.  [default: 8 or more]")
    ] = None,
    force: terminal.Force = False,
    workers: terminal.Workers = None,
    scheduler: terminal.Scheduler = None,
    as_json: terminal.Json = False,
    overwrite: terminal.Overwrite = False,
) -> None:
    """Map what a correction leaves, such as ground that has moved.

    Writes STEM.displacement.tif with the bands east_m, north_m and uncertainty_m, and a style and a picture of it.
    """
    settings = DisplacementSettings(step=step, reach=reach)
    check_scheduler(scheduler)
    from rs_covgmm.formats.reading import read_record
    from rs_covgmm.formats.record import require_registered
    from rs_covgmm.formats.stored import to_json
    from rs_covgmm.inputs.naming import stem
    from rs_covgmm.motion.displacement_map import write_displacement
    from rs_covgmm.parallel.runner import open_runner
    from rs_covgmm.registration.reopening import Reopened, load
    from rs_covgmm.storage.stores import store_at

    record = require_registered(load(result).record if result.suffix == ".gpkg" else read_record(result), result)
    with (
        progress_bar() as progress,
        open_runner(workers, scheduler, progress) as runner,
        store_at(out).standing_in([stem(record.target.path)]) as folder,
    ):
        summary = write_displacement(Reopened(result, record, force), folder, settings, overwrite, runner)
    summary = replace(summary, written=tuple(address_of(out / Path(name).name) for name in summary.written))
    if as_json:
        typer.echo(to_json(summary), nl=False)
        return
    terminal.say(f"Measured the displacement of {Path(record.target.path).name}")
    for label, text in _lines(summary):
        terminal.say(f"  {label:<9}{text}")


def _lines(summary: "Summary") -> list[tuple[str, str]]:
    from rs_covgmm.report.wording import figure

    lines = [("Cells", f"{summary.step_px} px wide; {summary.filled:.0%} have evidence")]
    if summary.median_m is not None and summary.largest_m is not None:
        lines.append(
            ("Moved", f"half of them under {figure(summary.median_m)} m, and 99% under {figure(summary.largest_m)} m")
        )
    if scatter := summary.scatter:
        spread = f"{figure(scatter.nmad_east_m)} m east, {figure(scatter.nmad_north_m)} m north"
        lines.append(("Scatter", f"{spread} (NMAD on {scatter.ground} ground)"))
    lines += [("Warning", warning) for warning in summary.warnings]
    return lines + [("" if index else "Wrote", path) for index, path in enumerate(summary.written)]
