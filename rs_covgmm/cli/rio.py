"""``rio covgmm``: the same commands, as a rasterio plugin."""

import click


@click.command(
    context_settings={"ignore_unknown_options": True, "allow_interspersed_args": False}, add_help_option=False
)
@click.argument("words", nargs=-1, type=click.UNPROCESSED)
def covgmm(words: tuple[str, ...]) -> None:
    """Co-register optical and SAR scenes."""
    import logging

    from rs_covgmm.cli import app, terminal

    logging.getLogger("rasterio").setLevel(logging.CRITICAL)  # rio logs GDAL's complaints, which we word ourselves
    terminal.silence_libraries()
    app(list(words), prog_name="rio covgmm")
