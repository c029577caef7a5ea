"""The numbers behind a report's overlays, plots and table. Each has a fixed budget, so scene size does not matter."""

from typing import Any

import numpy as np

from rs_covgmm._types import Array, Points
from rs_covgmm.formats.correction import grid_pixel, ground_scale
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.record import Record
from rs_covgmm.formats.styles import GAINS
from rs_covgmm.transforms.linear import Linear

_MOST_DOTS = 1500
_BINS = 16
_USUAL_ARROW = 1 / 45  # of the picture's side


def _thinned(rows: Array) -> Array:
    return rows[:: len(rows) // _MOST_DOTS + 1]


def _on_ground(record: Record, vectors: Points) -> Points:
    """Metres east and north; for images with no georeferencing, pixels right and up."""
    return vectors * (ground_scale(record) if record.crs else (1, -1))


def overlays(record: Record, table: MatchTable, to_picture: Linear, side: int) -> dict[str, Any]:
    """Each match's place, its residual, and that one's length in grid pixels, or None if it is not in use."""
    residual = np.nan_to_num(table.residual)
    drawn, sizes = residual @ to_picture.linear_part.T, np.hypot(*(residual / grid_pixel(record)).T)
    rows = np.column_stack([to_picture(table.target), drawn, sizes]).round(3)
    usual = np.quantile(np.hypot(*drawn[table.use].T), 0.9) if table.use.any() else 0
    return {
        "matches": _thinned(rows[table.use]).tolist()
        + [[*row[:4], None] for row in _thinned(rows[~table.use]).tolist()],
        "gain": max(gain for gain in GAINS if gain == 1 or gain * usual <= _USUAL_ARROW * side),
    }


def plots(record: Record, table: MatchTable) -> dict[str, Any]:
    residuals = _on_ground(record, np.nan_to_num(table.residual[table.use]))
    if not len(residuals):
        return {"residuals": []}
    ce90, shifts = float(np.quantile(np.hypot(*residuals.T), 0.9)), _shifts(record, table)
    places = Linear.from_matrix(record.grid.transform).inverse()(table.target[table.use])
    axes = (("across", "Column of the matching grid"), ("down", "Row of the matching grid"))
    return {
        "unit": "m" if record.crs else "px",
        "residuals": _thinned(residuals).round(4).tolist(),
        "ce90": ce90,
        "reach": max(2 * ce90, 1e-3),
        "profiles": {
            name: {"label": label, "bins": _profile(along, shifts - shifts.mean(axis=0))}
            for (name, label), along in zip(axes, places.T, strict=True)
        },
    }


def _shifts(record: Record, table: MatchTable) -> Points:
    return _on_ground(record, (table.reference - table.target)[table.use])


def _profile(along: Array, shifts: Points) -> list[list[Any]]:
    """For each bin: its place, and the mean and the standard deviation east and north."""
    bins = ((along - along.min()) / (np.ptp(along) + 1e-9) * _BINS).astype(int)
    groups = [bins == number for number in np.unique(bins)]
    return [
        [float(along[group].mean()), *np.column_stack([shifts[group].mean(0), shifts[group].std(0)]).round(4).tolist()]
        for group in groups
    ]


def statistics(record: Record, table: MatchTable) -> list[tuple[str, list[str]]]:
    """Mean, standard deviation, RMS, least and greatest: of the shifts as found, and of what the model leaves."""
    if not (record.model and table.use.any()):
        return []
    sets = {"Shift": _shifts(record, table), "Residual": _on_ground(record, np.nan_to_num(table.residual[table.use]))}
    return [
        (
            f"{name} {axis}",
            [
                f"{figure:,.{1 if abs(figure) >= 10 else 2}f}"
                for figure in (values.mean(), values.std(), np.sqrt((values**2).mean()), values.min(), values.max())
            ],
        )
        for name, vectors in sets.items()
        for axis, values in zip(("east", "north"), vectors.T, strict=True)
    ]
