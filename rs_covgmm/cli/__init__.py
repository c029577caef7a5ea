"""The command line: arguments in, text out. Each command imports what it needs only when it runs."""

from typing import Annotated

import typer

from rs_covgmm._version import __version__
from rs_covgmm.cli import apply, assess, batch, refit, register, simulate, terminal
from rs_covgmm.parallel.tuning import tune_process

app = typer.Typer(no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
for command in (
    register.register,
    apply.apply,
    apply.undo,
    batch.batch,
    batch.status,
    refit.refit,
    assess.assess,
    simulate.simulate,
):
    app.command()(command)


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
    app(prog_name="rs-covgmm")
