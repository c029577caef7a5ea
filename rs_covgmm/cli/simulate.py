"""``rs-covgmm simulate``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from rs_covgmm.cli import terminal


def simulate(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder to write to.")],
    size: Annotated[int, Option(metavar="PX", min=128, max=30_000, help="The side of each target.")] = 512,
    seed: Annotated[int, Option(metavar="N", min=0, help="Draws the landscape and the errors.")] = 0,
    overwrite: terminal.Overwrite = False,
) -> None:
    """Make optical and SAR scenes with known truth."""
    with terminal.one_line_failures():
        from rs_covgmm.simulate.archive import write_archive

        for path in write_archive(folder, size, seed, overwrite):
            terminal.say(f"Wrote {path}")
