"""The command line: arguments in, text out. Each command imports what it needs only when it runs."""

import gc
from collections.abc import Callable
from typing import Annotated

import typer

from rs_covgmm._version import __version__
from rs_covgmm.cli import (
    apply,
    assess,
    audit,
    batch,
    displacement,
    qgis_plugin,
    refit,
    register,
    review,
    simulate,
    terminal,
)
from rs_covgmm.cli.base import Command
from rs_covgmm.parallel.tuning import tune_process

_EXAMPLES: dict[Callable[..., None], str] = {
    register.register: "register reference.tif target.tif -o out",
    apply.apply: "apply out/target.json target.tif --resample cubic -o stack",
    apply.undo: "undo target.tif",
    displacement.displacement: "displacement out/target.json --step 8 -o out",
    batch.batch: "batch job.toml --dry-run",
    batch.status: "status out",
    review.review: "review out 2024-06-15.tif --reject",
    audit.audit: "audit reference.tif delivery --limit 15m -o audit",
    refit.refit: "refit out/target.gpkg --model affine -o refitted",
    assess.assess: "assess out/target.json --check-points points.csv",
    simulate.simulate: "simulate scenes --size 512",
    qgis_plugin.qgis_plugin: "qgis-plugin -o plugin",
}

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Example, to try it out: rs-covgmm simulate scenes",
)
for command, example in _EXAMPLES.items():
    app.command(
        cls=review.ReviewCommand if command is review.review else Command, epilog=f"\b\nExample: rs-covgmm {example}"
    )(command)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"rs-covgmm {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Co-register optical and SAR satellite scenes.

    Exit status: 0 registered, 1 unusable input or failure, 2 usage, 3 rejected (no trustworthy match).
    """


def main() -> None:
    tune_process()
    terminal.silence_libraries()
    try:
        app(prog_name="rs-covgmm")
    finally:
        gc.freeze()  # Python would search all the libraries' objects for cycles before it ends
