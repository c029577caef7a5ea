"""STEM.html: one self-contained page. Every picture and plot has a fixed budget, so scene size does not matter."""

import base64
from dataclasses import dataclass
from functools import cache
from typing import Any

import cv2
import numpy as np

from rs_covgmm._types import Array, Image
from rs_covgmm.gmm.linear import Linear
from rs_covgmm.raster.grid import Box
from rs_covgmm.report import wording
from rs_covgmm.results.correction import grid_pixel
from rs_covgmm.results.match_table import MatchTable
from rs_covgmm.results.record import Record
from rs_covgmm.results.styles import TILE_COLOURS, VERDICT_COLOURS

_PLOT = 400
_ARROWS_ACROSS = 16
_MOST_DOTS = 1500
_SQUARE = 40


@dataclass(frozen=True)
class Comparison:
    """The target, and the reference over the same ground before and after the correction."""

    target: Image
    before: Image
    after: Image | None


@dataclass(frozen=True)
class Pictures:
    whole: Comparison
    chips: list[Comparison]


@cache
def _templates() -> Any:
    import jinja2

    loader = jinja2.PackageLoader("rs_covgmm.report")
    return jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)


def render(template: str, **values: Any) -> str:
    return str(_templates().get_template(template).render(colours=VERDICT_COLOURS, **values))


def report_html(record: Record, table: MatchTable, pictures: Pictures) -> str:
    whole = pictures.whole
    images = {"target": whole.target, "before": whole.before, "after": whole.after}
    return render(
        "report.html",
        record=record,
        headline=wording.headline(record),
        findings=wording.findings(record),
        images={name: _embed(_grey(image)) for name, image in images.items() if image is not None},
        aspect=whole.target.shape[1] / whole.target.shape[0],
        chips=[
            [_embed(_checkered(chip.target, side)) for side in (chip.before, chip.after)] for chip in pictures.chips
        ],
        field=_shift_field(record, table) if record.model else None,
        residuals=_residuals(record, table),
        tile_map=_tile_map(record),
        tile_colours=TILE_COLOURS,
        inputs=[("Target", wording.assumptions(record.target))]
        + [("Reference", wording.assumptions(each)) for each in record.references[:20]],
    )


def _grey(image: Image) -> Array:
    known = image[::3, ::3][np.isfinite(image[::3, ::3])]
    low, high = np.quantile(known, [0.01, 0.99]) if len(known) else (0.0, 1.0)
    return np.nan_to_num(np.clip((image - low) * (235 / max(high - low, 1e-6)), 0, 235) + 20).astype(np.uint8)


def _checkered(target: Image, reference: Image | None) -> Array:
    assert reference is not None
    rows, columns = np.indices(target.shape) // _SQUARE
    return np.where((rows + columns) % 2, _grey(reference), _grey(target))


def _embed(pixels: Array, form: str = "jpeg") -> str:
    options = [cv2.IMWRITE_JPEG_QUALITY, 80] if form == "jpeg" else []
    return (
        f"data:image/{form};base64,{base64.b64encode(cv2.imencode(f'.{form}', pixels, options)[1].tobytes()).decode()}"
    )


def _shift_field(record: Record, table: MatchTable) -> dict[str, Any]:
    """The mean shift in each cell, less that of the whole: what a plain shift would leave."""
    to_grid = Linear.from_matrix(record.grid.transform).inverse()
    outline, places = to_grid(np.array(record.footprint)), to_grid(table.target[table.use])
    shifts = to_grid(table.reference[table.use]) - places
    box = Box.around(outline)
    to_plot = Linear.about(np.eye(2) * 0.9 * _PLOT / box.size.max(), box.centre, np.full(2, _PLOT / 2))
    cells = np.unique(to_plot(places) // (_PLOT / _ARROWS_ACROSS), axis=0, return_inverse=True)[1].ravel()
    starts, means = (
        np.column_stack([np.bincount(cells, axis) / np.bincount(cells) for axis in values.T])
        for values in (to_plot(places), shifts - shifts.mean(axis=0))
    )
    longest = max(float(np.quantile(np.hypot(*means.T), 0.95)), 0.05)
    ends = starts + means * (_PLOT / _ARROWS_ACROSS / longest)
    return {
        "outline": " ".join(f"{x:.0f},{y:.0f}" for x, y in to_plot(outline)),
        "arrows": np.hstack([starts, ends]).round(1).tolist(),
        "cell": wording.figure(longest),
    }


def _residuals(record: Record, table: MatchTable) -> dict[str, Any] | None:
    if not record.accuracy or record.accuracy.ce90_px is None:
        return None
    used = table.residual[table.use] / grid_pixel(record) * (1, -1)
    scale = _PLOT / 4 / max(record.accuracy.ce90_px, 1e-6)
    return {
        "dots": np.clip(used[:: len(used) // _MOST_DOTS + 1] * scale + _PLOT / 2, 0, _PLOT)
        .round()
        .astype(int)
        .tolist(),
        "ce90": wording.distance(record.accuracy.ce90_m, record.accuracy.ce90_px),
    }


def _tile_map(record: Record) -> str | None:
    if not record.tiles:
        return None
    last = record.tiles[-1]
    pixels = np.full((last.row + 1, last.column + 1, 3), 255, np.uint8)
    for tile in record.tiles:
        pixels[tile.row, tile.column] = tuple(bytes.fromhex(TILE_COLOURS[tile.status][1:])[::-1])
    zoom = max(_PLOT // max(pixels.shape[:2]), 1)
    pixels = pixels.repeat(zoom, axis=0).repeat(zoom, axis=1)
    if zoom > 3:
        pixels[::zoom] = pixels[:, ::zoom] = 255
    return _embed(pixels, "png")
