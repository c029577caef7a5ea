"""``rs-covgmm assess``."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from rs_covgmm.cli import terminal


def assess(
    result: Annotated[Path, terminal.place("RESULT.json", "What register or refit wrote.")],
    check_points: Annotated[Path, Option(metavar="FILE", help="CSV, .points or any vector format.")],
    crs: Annotated[
        str | None, Option(metavar="EPSG:N", help="Of a CSV's coordinates.  [default: the result's]")
    ] = None,
    as_json: terminal.Json = False,
) -> None:
    """Measure a result against your own check points.

    A CSV needs the columns reference_x and reference_y (the true place), and either target_x and target_y or
    target_col and target_row (where the uncorrected target shows it).
    """
    from rs_covgmm.api import results
    from rs_covgmm.formats.stored import to_json

    found = results.assess(result, check_points, crs=crs)
    if as_json:
        typer.echo(to_json(found), nl=False)
        return
    terminal.say(f"{found['points']} check points, errors in {'metres' if found['unit'] == 'm' else 'pixels'}")
    terminal.say(" " * 8 + "".join(f"{heading:>12}" for heading in ("RMSE", "mean east", "mean north", "CE90")))
    for label, errors in (("before", found["before"]), ("after", found["after"])):
        terminal.say(f"  {label:<6}" + "".join(f"{value:12.2f}" for value in errors.values()))
