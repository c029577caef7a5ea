"""``rs-covgmm apply`` and ``rs-covgmm undo``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from rs_covgmm.cli import terminal
from rs_covgmm.errors import ArgumentError, redact
from rs_covgmm.settings import ApplySettings, Format, OutputGrid, Resampling


def apply(
    result: Annotated[Path, Argument(metavar="RESULT.json", help="What register or refit wrote.")],
    rasters: Annotated[list[str], Argument(metavar="RASTER...", help="The target, or rasters that share its error.")],
    out: Annotated[Path | None, Option(metavar="DIR", help="The folder to write to.")] = None,
    format: Annotated[Format | None, Option(help="Pixels stay exact.  [default: vrt; gtiff with --resample]")] = None,
    resample: Annotated[Resampling | None, Option(help="Warp onto a new grid, for stacking.")] = None,
    grid: Annotated[
        OutputGrid | None, Option(help="The grid to warp onto; own is north-up.  [default: reference]")
    ] = None,
    tiles: Annotated[bool, Option("--tiles", help="Write each accepted tile under its own transform.")] = False,
    in_place: Annotated[bool, Option("--in-place", help="Change the rasters' own georeferencing; see undo.")] = False,
    overwrite: terminal.Overwrite = False,
) -> None:
    """Give a result's correction to bands, masks and copies."""
    with terminal.one_line_failures():
        settings = ApplySettings(format=format, resample=resample, grid=grid, tiles=tiles, in_place=in_place)
        if in_place == (out is not None):
            raise ArgumentError("give either --out DIR or --in-place")
        from rs_covgmm.raster.files import full_name, gdal_environment
        from rs_covgmm.results.record import read_record
        from rs_covgmm.writeback.apply import apply_result
        from rs_covgmm.writeback.history import modified_since

        names, record = list(dict.fromkeys(map(full_name, rasters))), read_record(result)
        warning = modified_since(record) if record.target.path in names else None
        with gdal_environment(), terminal.progress_bar() as progress:
            progress("Applying", 0, 1)
            written = apply_result(record, result, names, out, settings, overwrite)
        if warning:
            terminal.say(f"Warning: {warning}", error=True)
        for name, path in zip(names, written, strict=True):
            terminal.say(
                f"{'Updated' if in_place else 'Wrote'} {path}" if path else f"Already corrected: {redact(name)}"
            )


def undo(rasters: Annotated[list[str], Argument(metavar="RASTER...", help="Rasters corrected in place.")]) -> None:
    """Take back `apply --in-place`."""
    with terminal.one_line_failures():
        from rs_covgmm.raster.files import full_name, gdal_environment
        from rs_covgmm.writeback import in_place

        with gdal_environment():
            for name, record in [(name, in_place.undo_record(name)) for name in dict.fromkeys(map(full_name, rasters))]:
                in_place.restore(name, record)
                terminal.say(f"Restored {name}")
