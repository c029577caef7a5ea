"""``rs-covgmm apply`` and ``rs-covgmm undo``."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from rs_covgmm.cli import terminal
from rs_covgmm.cli.progress import progress_bar
from rs_covgmm.errors import ArgumentError, CovgmmError, CovgmmWarning, redact
from rs_covgmm.settings import ApplySettings, Extent, Format, OutputGrid, Resampling
from rs_covgmm.storage.names import address_of


def apply(
    result: Annotated[Path, terminal.place("RESULT.json", "What register or refit wrote.")],
    rasters: Annotated[
        list[str], Argument(metavar="FILE...", help="The target, or rasters and vector files that share its error.")
    ],
    out: Annotated[Path | None, terminal.OUT] = None,
    format: Annotated[Format | None, Option(help="Pixels stay exact.  [default: vrt; gtiff with --resample]")] = None,
    resample: Annotated[Resampling | None, Option(help="Warp onto a new grid, for stacking.")] = None,
    grid: Annotated[
        OutputGrid | None, Option(help="The grid to warp onto; own is north-up.  [default: reference]")
    ] = None,
    extent: Annotated[
        Extent | None, Option(help="What a resampled output covers.  [default: reference; target in a block]")
    ] = None,
    crop: Annotated[
        str | None, Option(metavar="FILE|W,S,E,N", help="Resample only this part: a vector file, or four bounds.")
    ] = None,
    tiles: Annotated[bool, Option("--tiles", help="Write each accepted tile under its own transform.")] = False,
    in_place: Annotated[bool, Option("--in-place", help="Change the rasters' own georeferencing; see undo.")] = False,
    force: terminal.Force = False,
    workers: terminal.Workers = None,
    as_json: terminal.Json = False,
    overwrite: terminal.Overwrite = False,
) -> None:
    """Give a result's correction to bands, masks and copies."""
    settings = ApplySettings(
        format=format,
        resample=resample,
        grid=grid,
        extent=extent,
        tiles=tiles,
        in_place=in_place,
        crop=crop,
        force=force,
    )
    if in_place == (out is not None):
        raise ArgumentError("give either --out DIR or --in-place")
    from rs_covgmm.formats.reading import read_record, stored_files
    from rs_covgmm.formats.record import require_registered
    from rs_covgmm.parallel.runner import open_runner
    from rs_covgmm.storage.guard import Guard
    from rs_covgmm.storage.names import full_name
    from rs_covgmm.writeback.corrected_files import apply_to_files

    names, record = list(dict.fromkeys(map(full_name, rasters))), require_registered(read_record(result), result)
    warnings, guard = list[CovgmmWarning](), Guard(overwrite, stored_files(result))
    with progress_bar() as progress, open_runner(workers, None, progress) as runner:
        written = apply_to_files(record, names, out, settings, guard, warnings.append, runner)
    if as_json:
        files = [
            {"input": redact(name), "output": path and address_of(path)}
            for name, path in zip(names, written, strict=True)
        ]
        said = {"warnings": list(map(str, warnings)), "warning_codes": [each.code for each in warnings]}
        terminal.say(json.dumps({"files": files} | said))
        return
    for warning in warnings:
        terminal.say(f"Warning: {warning}", error=True)
    for name, path in zip(names, written, strict=True):
        terminal.say(
            f"{'Updated' if in_place else 'Wrote'} {address_of(path)}" if path else f"Already corrected: {redact(name)}"
        )


def undo(
    rasters: Annotated[
        list[str],
        Argument(metavar="RASTER...", help="Rasters corrected in place, their folder, or a batch's out folder."),
    ],
    as_json: terminal.Json = False,
) -> None:
    """Take back `apply --in-place`. A raster that cannot be restored is named, and the rest are done."""
    from rs_covgmm.batch.undo import restore_all

    restored, failures = list[str](), list[CovgmmError]()
    for outcome in restore_all(rasters):
        if isinstance(outcome, CovgmmError):
            failures.append(outcome)
            terminal.say(f"rs-covgmm: {outcome}", error=True)
        else:
            restored.append(outcome)
            if not as_json:
                terminal.say(f"Restored {outcome}")
    if as_json:
        terminal.say(json.dumps({"restored": restored, "failed": list(map(str, failures))}))
    raise Exit(terminal.FAILED if failures else 0)
