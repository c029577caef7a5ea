"""STEM.html: one self-contained page. Every picture and plot has a fixed budget, so scene size does not matter."""

import base64
from functools import cache
from typing import Any

import cv2
import jinja2
import numpy as np

from rs_covgmm._types import Array, Image
from rs_covgmm.formats.correction import Correction
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.record import Finished, Record, Registered
from rs_covgmm.formats.styles import TILE_COLOURS, VERDICT_COLOURS
from rs_covgmm.geometry.crs import convert, is_geodetic, lon_lat_of
from rs_covgmm.report import figures, wording
from rs_covgmm.report.advice import with_job_keys
from rs_covgmm.report.comparison import Comparison, Pictures
from rs_covgmm.report.thumbnail import surface_picture
from rs_covgmm.transforms.linear import Linear

_TILE_MAP = 400
_SQUARE = 40
_MOST_MAGNIFIED = 8  # times full resolution


@cache
def _templates() -> Any:
    loader = jinja2.PackageLoader("rs_covgmm.report")
    return jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)


def render(template: str, **values: Any) -> str:
    return str(_templates().get_template(template).render(colours=VERDICT_COLOURS, **values))


def report_html(
    record: Finished, proposed: Registered | None, table: MatchTable, pictures: Pictures, index: str | None
) -> str:
    """The text of STEM.html.

    ``proposed`` has the correction that was found, which is shown even if the ``record`` rejects it.

    A job's report links to its ``index``, and gives advice by the keys of the job file.
    """
    whole, to_map = pictures.whole, Linear.from_matrix(record.grid.transform)
    shown, surface = proposed or record, record.evidence.surface if record.evidence else None
    named = {"whole": whole} | {f"chip{number}": chip for number, chip in enumerate(pictures.chips, 1)}
    images = {
        f"{name}-{role}": getattr(each, role) for name, each in named.items() for role in ("target", "before", "after")
    }
    return render(
        "report.html",
        record=record,
        headline=wording.headline(record),
        findings=wording.findings(record),
        if_accepted=wording.findings(proposed) if proposed and proposed.model != record.model else None,
        index=index,
        advice=with_job_keys if index else str,
        surface=surface and _embed(surface_picture(surface)),
        images={name: _embed(as_grey(image)) for name, image in images.items() if image is not None},
        aspect=whole.target.shape[1] / whole.target.shape[0],
        chips=[_chip(shown, chip, to_map) for chip in pictures.chips],
        data=_viewer(shown, table, pictures, to_map) if proposed and whole.after is not None else None,
        statistics=figures.statistics(shown, table) if whole.after is not None else [],
        tile_map=_tile_map(record),
        tile_colours=TILE_COLOURS,
        inputs=[
            *([("Error budget", terms)] if (terms := wording.budget(shown)) else []),
            ("Target", wording.assumptions(record.target)),
            *(("Reference", wording.assumptions(each)) for each in record.references[:20]),
            ("Settings", wording.settings(record)),
        ],
    )


def _viewer(record: Record, table: MatchTable, pictures: Pictures, to_map: Linear) -> dict[str, Any]:
    whole, to_picture = pictures.whole, pictures.whole.to_grid.inverse()
    chips = [
        [*to_picture(chip.to_grid.shift), *np.array(chip.target.shape[::-1]) * to_picture.scale]
        for chip in pictures.chips
    ]
    return {
        "size": whole.target.shape[::-1],
        "chips": np.round(chips, 3).tolist(),
        "mostZoom": _MOST_MAGNIFIED * whole.to_grid.scale * max(max(whole.target.shape) / 500, 1),
        **figures.overlays(record, table, to_picture @ to_map.inverse(), max(whole.target.shape)),
        **figures.plots(record, table),
    }


def _chip(record: Record, chip: Comparison, to_map: Linear) -> dict[str, str]:
    middle = Correction.of(record).warp((to_map @ chip.to_grid)(np.array([chip.target.shape[::-1]]) / 2))
    place = "x {:.0f}, y {:.0f}".format(*middle[0])
    if is_geodetic(record.crs):
        place = "latitude {1:.5f}°, longitude {0:.5f}°".format(
            *convert(middle, record.crs, lon_lat_of(record.crs), near=0)[0]
        )
    boards = {role: _embed(_checkered(chip.target, getattr(chip, role))) for role in ("before", "after")}
    return boards | {"place": place}


def as_grey(image: Image) -> Array:
    known = image[::3, ::3][np.isfinite(image[::3, ::3])]
    low, high = np.quantile(known, [0.01, 0.99]) if len(known) else (0.0, 1.0)
    return np.nan_to_num(np.clip((image - low) * (235 / max(high - low, 1e-6)), 0, 235) + 20).astype(np.uint8)


def _checkered(target: Image, reference: Image) -> Array:
    rows, columns = np.indices(target.shape) // _SQUARE
    return np.where((rows + columns) % 2, as_grey(reference), as_grey(target))


def _embed(pixels: Array, form: str = "jpeg") -> str:
    options = [cv2.IMWRITE_JPEG_QUALITY, 80] if form == "jpeg" else []
    return (
        f"data:image/{form};base64,{base64.b64encode(cv2.imencode(f'.{form}', pixels, options)[1].tobytes()).decode()}"
    )


def _tile_map(record: Record) -> str | None:
    if not record.tiles:
        return None
    rows, columns = np.max([(tile.row, tile.column) for tile in record.tiles], axis=0) + 1
    pixels = np.full((rows, columns, 3), 255, np.uint8)
    for tile in record.tiles:
        pixels[tile.row, tile.column] = tuple(bytes.fromhex(TILE_COLOURS[tile.status][1:])[::-1])
    zoom = max(_TILE_MAP // max(pixels.shape[:2]), 1)
    pixels = pixels.repeat(zoom, axis=0).repeat(zoom, axis=1)
    if zoom > 3:
        pixels[::zoom] = pixels[:, ::zoom] = 255
    return _embed(pixels, "png")
