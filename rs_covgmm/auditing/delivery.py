"""What an audit says of a whole delivery. Each measured scene counts alike."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from rs_covgmm._types import Array
from rs_covgmm.auditing.scene import BandMisregistration, Measured

_FEWEST_DATES = 3  # two cannot tell a drift from the scatter between scenes
_FIGURES = ("ce90_m", "rmse_m", "east_m", "north_m", "distortion_m", "uncertainty_m")


class Dated(NamedTuple):
    """A measured scene with its day."""

    day: date
    measured: Measured


def pooled(scenes: Sequence[Measured]) -> dict[str, float | None]:
    """The figures of all their ground together. Their errors may be shared, so no uncertainty shrinks with number."""
    if not scenes:
        return dict.fromkeys(_FIGURES)
    lengths, bounds = np.array([each.quantiles_m for each in scenes]), _column(scenes, "uncertainty_m")
    ce90, widest = (float(np.quantile(each, 0.9)) for each in (lengths, lengths + bounds[:, None]))
    return {
        "ce90_m": ce90,
        "rmse_m": _rms(_column(scenes, "rmse_m")),
        "east_m": float(_column(scenes, "east_m").mean()),
        "north_m": float(_column(scenes, "north_m").mean()),
        "distortion_m": _rms(_column(scenes, "distortion_m")),
        "uncertainty_m": max(widest - ce90, _rms(bounds)),
    }


def drift(scenes: Sequence[Dated]) -> dict[str, float | None]:
    """The slope of the mean shift over time, by least squares, with its 90% uncertainty on either axis.

    That is the greater of what the scenes' scatter about the line gives, and what their own uncertainties give.
    """
    if len({each.day for each in scenes}) < _FEWEST_DATES:
        return dict.fromkeys(("east_m_per_year", "north_m_per_year", "uncertainty_m_per_year"))
    years, measured = np.array([each.day.toordinal() for each in scenes]) / 365.25, [each.measured for each in scenes]
    shifts = np.column_stack([_column(measured, "east_m"), _column(measured, "north_m")])
    years, shifts = years - years.mean(), shifts - shifts.mean(axis=0)
    weights, freedom = years / (years @ years), len(scenes) - 2
    slope = weights @ shifts
    scatter = np.sqrt(((shifts - np.outer(years, slope)) ** 2).sum(axis=0).max() / freedom)
    by_scatter = stdtrit(freedom, 0.95) * scatter * np.linalg.norm(weights)
    uncertainty = max(by_scatter, np.linalg.norm(weights * _column(measured, "uncertainty_m")))
    return {
        "east_m_per_year": float(slope[0]),
        "north_m_per_year": float(slope[1]),
        "uncertainty_m_per_year": float(uncertainty),
    }


def by_year(scenes: Sequence[Dated]) -> list[dict[str, Any]]:
    """The pooled figures of each calendar year."""
    years = defaultdict(list)
    for day, measured in scenes:
        years[day.year].append(measured)
    return [{"year": year, "scenes": len(own), **pooled(own)} for year, own in sorted(years.items())]


def by_band(scenes: Sequence[Measured]) -> list[dict[str, Any]]:
    """The offset between bands over a delivery.

    For each band's name: its RMS and its greatest offset from the first measured band, over the scenes.
    """
    bands = defaultdict[str, list[BandMisregistration]](list)
    for band in (band for scene in scenes for band in scene.bands):
        bands[band.name].append(band)
    return [
        {
            "name": name,
            "scenes": len(own),
            "rms_m": _rms(_column(own, "distance_m")),
            "most_m": float(_column(own, "distance_m").max()),
            "uncertainty_m": _rms(_column(own, "uncertainty_m")),
        }
        for name, own in bands.items()
    ]


def _column(rows: Sequence[object], name: str) -> Array:
    return np.array([getattr(each, name) for each in rows], float)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
