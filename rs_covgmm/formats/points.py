"""Users' own points, from CSV, a QGIS Georeferencer .points file or any vector format; and our matches as .points."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import shapely
from rasterio.crs import CRS
from rasterio.errors import CRSError

from rs_covgmm._types import Array, Points
from rs_covgmm.errors import CovgmmError
from rs_covgmm.formats.correction import Correction
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.record import Record
from rs_covgmm.formats.spreadsheet import column_key, find_sheet
from rs_covgmm.geometry.as_displayed import pixels_displayed_at, where_displayed
from rs_covgmm.geometry.crs import convert, crs_text, lon_lat_of
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import Placement
from rs_covgmm.inputs.vectors.vector_layers import NotVectorsError, layers_with_shapes
from rs_covgmm.storage.text import read_text
from rs_covgmm.transforms.linear import Linear

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".points", "")
_DEGREES = [("lon", "lat"), ("long", "lat"), ("lng", "lat"), ("longitude", "latitude")]
_TRUE = [("referencex", "referencey"), ("mapx", "mapy"), ("x", "y"), ("easting", "northing"), *_DEGREES]
_UNCORRECTED = [("targetx", "targety")]
_PIXELS = [("targetcol", "targetrow"), ("col", "row"), ("column", "row")]
_GEOREFERENCER = [("sourcex", "sourcey"), ("pixelx", "pixely")]
_IN_TARGET = [*_UNCORRECTED, *_PIXELS, *_GEOREFERENCER]
_COLUMNS = "reference_x, reference_y, and either target_x, target_y or target_col, target_row"

Columns = Callable[[list[str]], Array]


def _pair(keys: list[str], choices: list[tuple[str, str]]) -> tuple[str, str] | None:
    return next((pair for pair in choices if set(pair) <= set(keys)), None)


def read_points(path: Path, record: Record, target: Callable[[], Placement], crs: str | None = None) -> MatchTable:
    """Points in the result's CRS. ``target`` is asked for only if the file gives pixel coordinates."""
    is_table = path.suffix.lower() in _TEXT_SUFFIXES
    true, in_target, names, use, declared = (
        _read_table(path, lon_lat_of(record.crs)) if is_table else _read_vectors(path)
    )
    if not len(true):
        raise CovgmmError(f"{path}: holds no points; add at least one")
    given = parse_crs(crs, "--crs") if crs else None
    near = Correction.of(record).near
    reference = convert(true, declared or given or record.crs, record.crs, near)
    if names in _UNCORRECTED:
        shown_crs = given or (record.crs if is_table else declared or record.crs)
        uncorrected = convert(in_target, shown_crs, record.crs, near)
    elif names in _GEOREFERENCER and _displayed_on_map(record) and _on_target(record, in_target).mean() > 0.5:
        uncorrected = in_target
    elif names in _GEOREFERENCER and (pixels := _warped_pixels(record, target, in_target)) is not None:
        uncorrected = target().to_map(pixels, record.crs, near)
    else:  # the Georeferencer counts rows upwards
        uncorrected = target().to_map(in_target * (1, -1 if names in _GEOREFERENCER else 1), record.crs, near)
    _check_on_target(path, record, uncorrected[use], reference[use])
    return MatchTable.of_points(uncorrected, reference, use)


def parse_crs(text: str, source: object) -> str | None:
    try:
        return crs_text(CRS.from_user_input(text))
    except CRSError:
        raise CovgmmError(f"{source}: {text[:40]!r} is not a CRS; give one such as EPSG:32633") from None


def _displayed_on_map(record: Record) -> bool:
    """Whether the Georeferencer gives places in this target as map coordinates, not as pixels."""
    return record.target.georeferencing == "geotransform" and record.assumed_transform is None


def _shown_warped(record: Record) -> bool:
    return record.target.georeferencing in ("gcps", "rpcs") and record.assumed_transform is None


def _warped_pixels(record: Record, target: Callable[[], Placement], in_target: Points) -> Points | None:
    """The target's pixels at a Georeferencer's source points.

    None unless these are places on a target that QGIS shows warped.
    """
    if not _shown_warped(record):
        return None
    placement = target()
    pixels = pixels_displayed_at(placement, in_target)
    return pixels if Box(np.zeros(2), placement.size).holds(pixels).mean() > 0.5 else None


def _on_target(record: Record, points: Points, margin: float = 0.05, corrected: bool = False) -> Array:
    to_grid, outline = Linear.from_matrix(record.grid.transform).inverse(), np.array(record.footprint)
    box = Box.around(to_grid(Correction.of(record).warp(outline) if corrected else outline))
    box = box.grown(margin * box.size.max())
    return box.holds(to_grid(points))


def _check_on_target(path: Path, record: Record, uncorrected: Points, reference: Points) -> None:
    astray = ~_on_target(record, uncorrected) | ~np.isfinite(reference).all(axis=1)
    if record.model:
        astray |= ~_on_target(record, reference, margin=1.0, corrected=True)
    if astray.any():
        raise CovgmmError(
            f"{path}: {astray.sum()} of {len(astray)} points lie off the target, first point {astray.argmax() + 1}; "
            "check their CRS, and that x comes before y"
        )


_Read = tuple[Points, Points, tuple[str, str], Array, str | None]
"""True places; places in the target and the names of their columns; which points count; the true places' CRS."""


def _enabled(keys: list[str], numbers: Columns, count: int) -> Array:
    """The Georeferencer calls it ``enable``, and our own layers ``use``."""
    switches = sorted({"enable", "use"} & set(keys))
    return np.asarray(numbers(switches).all(axis=1)) if switches else np.ones(count, bool)


def _read_table(path: Path, degrees: str) -> _Read:
    text = read_text(path)
    sheet = find_sheet(path, text, lambda keys: bool(_pair(keys, _TRUE) and _pair(keys, _IN_TARGET)))
    true, in_target = (_pair(sheet.keys, choices) if sheet else None for choices in (_TRUE, _IN_TARGET))
    if not (sheet and true and in_target):
        raise CovgmmError(f"{path}: has no header that names both ends of each point; add {_COLUMNS}")
    stated = re.search(r"^#CRS:[ \t]*(\S.*)", text, re.MULTILINE)
    crs = degrees if true in _DEGREES else parse_crs(stated[1], path) if stated else None
    values = sheet.numbers([*true, *in_target])
    return values[:, :2], values[:, 2:], in_target, _enabled(sheet.keys, sheet.numbers, len(values)), crs


def _read_vectors(path: Path) -> _Read:
    """Lines run from the target's place to the true one. Points are the true place, with the other in their fields."""
    try:
        layers = layers_with_shapes(str(path))
    except NotVectorsError:
        raise CovgmmError(f"{path}: is not CSV, .points or a vector format that GDAL reads; convert it") from None
    if len(layers) != 1:
        raise CovgmmError(f"{path}: has {len(layers)} layers with geometry; name one, as in {path.name}|layername=NAME")
    layer = layers[0].read()
    layer = layer[~layer.geometry.isna() & ~layer.geometry.is_empty]
    keys, crs = [column_key(name) for name in layer.columns], layer.crs.to_wkt() if layer.crs else None

    def numbers(names: list[str]) -> Array:
        try:
            return layer.iloc[:, [keys.index(name) for name in names]].to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError):
            raise CovgmmError(f"{path}: its fields {', '.join(names)} are not numbers; convert them") from None

    ends = np.array([shapely.get_coordinates(shape)[[0, -1]] for shape in layer.geometry]).reshape(-1, 2, 2)
    dimensions, use = set(shapely.get_dimensions(layer.geometry.to_numpy())), _enabled(keys, numbers, len(layer))
    if dimensions <= {1}:
        return ends[:, 1], ends[:, 0], _UNCORRECTED[0], use, crs
    if dimensions != {0} or not (in_target := _pair(keys, _IN_TARGET)):
        raise CovgmmError(
            f"{path}: needs lines, or points with the fields target_x, target_y or target_col, target_row"
        )
    return ends[:, 0], numbers(list(in_target)), in_target, use, crs


def points_text(record: Record, table: MatchTable, target: Placement) -> str:
    """The matches as the QGIS Georeferencer saves its own."""
    source = table.target
    if not _displayed_on_map(record):
        pixels = target.to_pixels(table.target, record.crs)
        source = where_displayed(target, pixels) if _shown_warped(record) else pixels * (1, -1)
    residual = np.nan_to_num(table.residual)
    rows = np.column_stack([table.reference, source, table.use, residual, np.hypot(*residual.T)])
    head = [f"#CRS: {CRS.from_user_input(record.crs).to_wkt(version='WKT2_2019')}"] if record.crs else []
    body = [",".join(f"{value:.17g}" for value in row) for row in rows]
    return "\n".join([*head, "mapX,mapY,sourceX,sourceY,enable,dX,dY,residual", *body]) + "\n"
