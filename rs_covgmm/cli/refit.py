"""``rs-covgmm refit``."""

from pathlib import Path
from typing import Annotated

from typer import Option

from rs_covgmm.cli import terminal
from rs_covgmm.cli.progress import progress_bar
from rs_covgmm.settings import Model


def refit(
    result: Annotated[Path, terminal.place("RESULT.gpkg", "Or a STEM.points that lies beside its STEM.gpkg.")],
    out: terminal.Out,
    model: Annotated[Model | None, Option(help="[default: what the result was asked for]")] = None,
    points: Annotated[
        Path | None, Option(metavar="FILE", help="Use these (.points, CSV or vector) instead of the result's matches.")
    ] = None,
    stable: Annotated[str | None, Option(metavar="FILE", help=terminal.STABLE)] = None,
    force: terminal.Force = False,
    report: terminal.Report = True,
    write_points: terminal.WritePoints = False,
    as_json: terminal.Json = False,
    overwrite: terminal.Overwrite = False,
) -> None:
    """Fit again after editing matches in a GIS.

    Clear `use` on bad points of `matches`. To add a match, draw a line in `vectors` from where the uncorrected
    target shows a feature to where the reference does.
    """
    with progress_bar() as progress:
        from rs_covgmm.registration import refitting
        from rs_covgmm.registration.writing import publish_registration

        fitted = refitting.refit(result, points, model, report, progress, stable, force)
        written = publish_registration(fitted, out, overwrite, report, write_points)
    terminal.show_result(fitted.record, written, as_json)
