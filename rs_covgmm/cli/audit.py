"""``rs-covgmm audit``."""

import json
from typing import Annotated

import typer
from typer import Argument, Option

from rs_covgmm.cli import terminal
from rs_covgmm.cli.batch import TextLog
from rs_covgmm.cli.progress import progress_bar
from rs_covgmm.cli.register import Band, Dem, Masks, MaxShift, Stable
from rs_covgmm.storage.names import address_of


def audit(
    reference: Annotated[
        str, Argument(metavar="REFERENCE", help="What is trusted. Or a job file, which names the targets too.")
    ],
    out: terminal.Out,
    targets: Annotated[
        list[str] | None, Argument(metavar="TARGET...", help="Rasters, products, folders, patterns or STAC.")
    ] = None,
    limit: Annotated[str | None, Option(metavar="15m|2px", help="The greatest CE90 with which a scene passes.")] = None,
    max_shift: MaxShift = None,
    dem: Dem = None,
    stable: Stable = None,
    reference_mask: Masks = None,
    target_mask: Masks = None,
    reference_band: Band = None,
    target_band: Band = None,
    workers: terminal.Workers = None,
    scheduler: terminal.Scheduler = None,
    as_json: terminal.Json = False,
) -> None:
    """Measure how far off a delivery's scenes are, and change nothing.

    Writes audit.html, audit.csv, audit.json and audit.gpkg. The exit status is 0 if every scene passes, and else 3.
    """
    from rs_covgmm.auditing.wording import delivery_lines
    from rs_covgmm.batch.audit_job import run_audit

    given = {"max_shift": max_shift, "dem": dem, "stable": stable, "workers": workers, "scheduler": scheduler}
    given |= {"reference_mask": reference_mask, "target_mask": target_mask}
    given |= {"reference_band": reference_band, "target_band": target_band}
    with progress_bar() as progress:
        log = TextLog(False, progress, to_stderr=as_json)
        whole = run_audit([reference], targets or [], out, limit, given, log)
    if as_json:
        typer.echo(json.dumps(whole, indent=1))
    else:
        for label, text in (*delivery_lines(whole), ("Wrote", address_of(out / "audit.html"))):
            terminal.say(f"{label:<13}{text}")
    raise typer.Exit(terminal.REJECTED if whole["outcome"] in ("fail", "undecided") else 0)
