"""``rs-covgmm simulate``."""

import json
import shlex
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from rs_covgmm.cli import terminal
from rs_covgmm.cli.progress import progress_bar


def simulate(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder to write to.")],
    size: Annotated[int, Option(metavar="PX", min=128, max=30_000, help="The side of each target.")] = 512,
    seed: Annotated[int, Option(metavar="N", min=0, help="Draws the landscape and the errors.")] = 0,
    as_json: terminal.Json = False,
    overwrite: terminal.Overwrite = False,
) -> None:
    """Make optical and SAR scenes with known truth."""
    from rs_covgmm.simulate.archive import write_archive

    with progress_bar() as progress:
        written = write_archive(folder, size, seed, overwrite, partial(progress, "Simulating"))
    following = shlex.join(["rs-covgmm", "batch", str(folder / "job.toml")])
    if as_json:
        terminal.say(json.dumps({"written": list(map(str, written)), "next": following}))
        return
    for line in (*(f"Wrote {path}" for path in written), f"Next, run: {following}"):
        terminal.say(line)
