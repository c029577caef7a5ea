"""A displacement field as a picture: its size in colour, its direction in arrows, and a scale."""

import cv2
import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.formats.styles import VIRIDIS

_SIDE = 800
_FOOT = 64  # pixels below the map, for the scale
_ARROWS = 26  # along the longer side
_UNKNOWN = (200, 200, 200)
_INK = (20, 20, 20)
_PAPER = (255, 255, 255)


def top_of_scale(field: Array) -> float:
    """A round number of metres that nearly all displacements, and the usual uncertainty, are under."""
    known = np.isfinite(field[0])
    if not known.any():
        return 1.0
    most = max(float(np.quantile(np.hypot(field[0][known], field[1][known]), 0.99)), 2 * np.median(field[2][known]))
    decade = 10 ** np.floor(np.log10(most))
    return float(next(factor * decade for factor in (1, 1.5, 2, 3, 5, 7.5, 10) if factor * decade >= most))


def picture_png(field: Array, top: float) -> bytes:
    """Draw a displacement field with a colour scale and arrows.

    ``field`` holds east, north and the uncertainty. Arrows are drawn only where they exceed that.
    """
    zoom = _SIDE / max(field.shape[1:])
    size = [max(round(zoom * side), 1) for side in field.shape[:0:-1]]
    east, north, uncertainty = (cv2.resize(band, size, interpolation=cv2.INTER_NEAREST) for band in field)
    length = np.hypot(east, north)
    canvas = np.full((size[1] + _FOOT, _SIDE, 3), _PAPER, np.uint8)
    canvas[: size[1], : size[0]] = np.where(np.isnan(length)[..., None], _UNKNOWN, _coloured(length / top))
    spacing = _SIDE // _ARROWS
    for y, x in np.mgrid[spacing // 2 : size[1] : spacing, spacing // 2 : size[0] : spacing].reshape(2, -1).T.tolist():
        if length[y, x] > max(uncertainty[y, x], top / 10):
            move = np.array([east[y, x], -north[y, x]]) * 0.9 * spacing / max(top, length[y, x])
            _arrow(canvas, np.array([x, y]) - move / 2, np.array([x, y]) + move / 2)
    _scale(canvas[size[1] :], top)
    return cv2.imencode(".png", canvas[..., ::-1])[1].tobytes()


def _coloured(share: Array) -> Array:
    stops = np.array([list(bytes.fromhex(colour[1:])) for colour in VIRIDIS])
    places = np.linspace(0, 1, len(stops))
    return np.stack([np.interp(np.nan_to_num(share), places, channel) for channel in stops.T], axis=-1)


def _arrow(canvas: Array, start: Array, end: Array) -> None:
    """White on a dark halo, which shows on every colour of the scale."""
    ends = [np.round(point * 16).astype(int).tolist() for point in (start, end)]
    for colour, width in ((_INK, 3), (_PAPER, 1)):
        cv2.arrowedLine(canvas, ends[0], ends[1], colour, width, cv2.LINE_AA, 4, 0.3)


def _scale(foot: Array, top: float) -> None:
    def label(text: str, x: int, y: int) -> None:
        cv2.putText(foot, text, (x, y), cv2.FONT_HERSHEY_SIMPLEX, 0.5, _INK, 1, cv2.LINE_AA)

    left, width = 20, 400
    foot[14:32, left : left + width] = _coloured(np.linspace(0, 1, width))
    for share in (0, 0.5, 1):
        label(f"{share * top:g} m", left + round(share * width) - 12, 52)
    foot[14:32, 480:498] = _UNKNOWN
    label("no evidence", 506, 28)
    label("north is up", 680, 28)
