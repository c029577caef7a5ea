"""STEM.gpkg: a result as layers to look at and edit, and the way back from an edited one."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas
import pyogrio
import shapely

from rs_covgmm._types import Array, Points
from rs_covgmm.errors import CovgmmError
from rs_covgmm.formats.correction import Correction, grid_pixel, ground_scale
from rs_covgmm.formats.match_table import ADDED, MEASURED, MOVED, ORIGINS, MatchTable
from rs_covgmm.formats.migrations import migrated_matches
from rs_covgmm.formats.reading import parse_record
from rs_covgmm.formats.record import Finished, Record
from rs_covgmm.formats.stored import check_version, to_json
from rs_covgmm.formats.styled_layers import StyledLayer, write_layers
from rs_covgmm.formats.styles import GAINS, result_styles
from rs_covgmm.formats.validity import area_of_part, mapped
from rs_covgmm.gmm.em import CONFIDENT
from rs_covgmm.storage.buckets import exists
from rs_covgmm.storage.names import address_of, in_bucket
from rs_covgmm.storage.plain_names import plainly_named
from rs_covgmm.storage.stores import store_at
from rs_covgmm.transforms.warp import invert

FORMAT_VERSION = 5
_COVARIANCE = ("variance_x_px2", "variance_y_px2", "covariance_xy_px2")
_JACOBIAN = ("jacobian_xx", "jacobian_xy", "jacobian_yx", "jacobian_yy")
_USUAL_ARROW = 1 / 25  # of the target's side
_ELLIPSE_SIGMAS = 3
_ELLIPSE_CORNERS = 12


def write_geopackage(path: Path, record: Record, table: MatchTable) -> None:
    write_layers(path, record.crs, result_layers(record, table), result_styles(_arrow_gain(record, table)))


def _arrow_gain(record: Record, table: MatchTable) -> int:
    """The exaggeration at which a usual shift shows when the whole target is in view."""
    shifts = np.hypot(*(table.reference - table.target)[table.use].T)
    longest = _USUAL_ARROW * np.ptp(record.footprint, axis=0).max()
    return max(gain for gain in GAINS if gain == 1 or (len(shifts) and gain * np.median(shifts) <= longest))


def result_layers(record: Record, table: MatchTable) -> dict[str, StyledLayer]:
    number = np.arange(1, len(table.use) + 1)
    scale = ground_scale(record) if record.crs else np.full(2, np.nan)
    shift, used = (table.reference - table.target) * scale, table.use
    matches = {
        "match_id": number,
        "use": used,
        "target_x": table.target[:, 0],
        "target_y": table.target[:, 1],
        "reference_x": table.reference[:, 0],
        "reference_y": table.reference[:, 1],
        "shift_east_m": shift[:, 0],
        "shift_north_m": shift[:, 1],
        "residual_x": table.residual[:, 0],
        "residual_y": table.residual[:, 1],
        "residual_m": np.hypot(*(table.residual * scale).T),
        "residual_px": np.hypot(*(table.residual / grid_pixel(record)).T),
        "posterior": table.posterior,
        "score": table.score,
        "weight": table.weight,
        "tile": pandas.array(table.tile, dtype="Int64"),
        "origin": np.array(ORIGINS, object)[table.origin],
        **dict(zip(_COVARIANCE, table.covariance.reshape(-1, 4).T[[0, 3, 1]], strict=True)),
        **dict(zip(_JACOBIAN, table.jacobian.reshape(-1, 4).T, strict=True)),
    }
    lines = shapely.linestrings(np.stack([table.target[used], table.reference[used]], axis=1))
    shaped = np.isfinite(table.shape[:, 0, 0])
    turn = np.linspace(0, 2 * np.pi, _ELLIPSE_CORNERS + 1)[np.r_[:_ELLIPSE_CORNERS, 0]]
    rims = _ELLIPSE_SIGMAS * (table.shape[shaped] @ [np.cos(turn), np.sin(turn)]).transpose(0, 2, 1)
    ellipses = shapely.polygons(rims + table.reference[shaped, None])
    return {
        "matches": StyledLayer(matches, shapely.points(table.reference), "Point"),
        "vectors": StyledLayer({"match_id": number[used], "use": used[used]}, lines, "LineString"),
        "frames": StyledLayer({"match_id": number[shaped]}, ellipses, "Polygon"),
        "tiles": _tiles(record),
        "displaced": _displaced(record),
        "valid": _valid(record),
        "footprint": _footprint(record),
        "result": StyledLayer({"format_version": [FORMAT_VERSION], "json": [to_json(record)]}),
    }


def _tiles(record: Record) -> StyledLayer:
    tiles = record.tiles
    matrices = np.array([tile.matrix or [np.nan] * 6 for tile in tiles]).reshape(-1, 6)
    variances = np.array([tile.variances_px2 or [np.nan] * 3 for tile in tiles]).reshape(-1, 3)
    columns: dict[str, Any] = {
        "tile": np.arange(len(tiles)),
        "status": pandas.array([tile.status for tile in tiles], dtype="string"),
        "tile_row": np.array([tile.row for tile in tiles], dtype=int),
        "tile_column": np.array([tile.column for tile in tiles], dtype=int),
        "matches": np.array([tile.matches for tile in tiles], dtype=int),
        "iterations": pandas.array([tile.iterations for tile in tiles], dtype="Int64"),
        **dict(zip("abcdef", matrices.T, strict=True)),
        **dict(zip((f"variance_{block}_px2" for block in ("shape1", "shape2", "position")), variances.T, strict=True)),
        "outlier_weight": np.array([tile.outlier_weight for tile in tiles], dtype=float),
    }
    correction = Correction.of(record)
    boxes = shapely.box(*np.array([tile.bounds for tile in tiles]).reshape(-1, 4).T)
    return StyledLayer(columns, shapely.transform(boxes, correction.warp), "Polygon")


def _displaced(record: Record) -> StyledLayer:
    columns = {
        name: np.array([getattr(part, name) for part in record.displaced], float) for name in ("share", "x_px", "y_px")
    }
    areas = list(map(area_of_part, record.displaced))
    areas = [shapely.MultiPolygon(shapely.get_parts(area).tolist()) for area in areas]
    return StyledLayer(columns, [mapped(area, Correction.of(record).warp) for area in areas], "MultiPolygon")


def _valid(record: Record) -> StyledLayer:
    stated, warp = [record.valid] if record.valid else [], Correction.of(record).warp
    areas = [shapely.MultiPolygon([(rings[0], rings[1:]) for rings in each.outline]) for each in stated]
    shares = np.array([each.share for each in stated], float)
    return StyledLayer({"share": shares}, [mapped(area, warp) for area in areas], "MultiPolygon")


def _footprint(record: Record) -> StyledLayer:
    before = np.array(record.footprint)
    outlines = {"before": before} | ({"after": Correction.of(record).warp(before)} if record.model else {})
    return StyledLayer(
        {"state": list(outlines)}, [shapely.Polygon(outline) for outline in outlines.values()], "Polygon"
    )


def read_geopackage(path: Path) -> tuple[Finished, MatchTable]:
    """A result, with its matches as the user has left them."""
    if not exists(path):
        raise CovgmmError(f"{address_of(path)}: no such file; check the path")
    if in_bucket(path):
        with store_at(path.parent).fetched(path.name) as copy:
            return read_geopackage(copy)
    try:
        stored = _read_layer(path, "result").iloc[0]
        check_version(path, int(stored["format_version"]), FORMAT_VERSION)
        record = parse_record(stored["json"], path)
        matches, vectors, frames = (_read_layer(path, name) for name in ("matches", "vectors", "frames"))
        is_drawn = vectors["match_id"].isna() | vectors["match_id"].duplicated()
        points = _points(path, record, migrated_matches(matches), vectors[~is_drawn], frames)
        return record, points + _drawn(vectors[is_drawn])
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, KeyError, IndexError) as error:
        raise CovgmmError(
            f"{path}: is not a whole result ({error}); give the STEM.gpkg that `register` wrote"
        ) from None


def _read_layer(path: Path, name: str) -> Any:
    with plainly_named(path) as file:
        return pyogrio.read_dataframe(file, layer=name)


def _in_use(layer: Any) -> Array:
    """A new feature's ``use`` is null until the user sets it, and it was added to be used. An old one's was cleared."""
    return np.asarray(layer["use"].astype(float).fillna(layer["match_id"].isna().astype(float)) != 0)


def _points(path: Path, record: Record, matches: Any, vectors: Any, frames: Any) -> MatchTable:
    matches = matches[~shapely.is_missing(matches.geometry.to_numpy()) & ~matches.geometry.is_empty]
    numbers = {
        name: matches[name].to_numpy(float, na_value=np.nan) for name in ("score", "posterior", "weight", "tile")
    }
    target = matches[["target_x", "target_y"]].to_numpy(float, na_value=np.nan)
    use = _in_use(matches) & ~matches["match_id"].isin(vectors["match_id"][~_in_use(vectors)].dropna()).to_numpy()
    known = np.isfinite(target).all(axis=1)
    if (use & ~known).any():
        raise CovgmmError(
            f"{path}: a point in `matches` has no target_x and target_y; fill them in, or draw a line in `vectors`"
        )
    target, reference, is_moved = _edited_ends(path, record, matches, target, vectors)
    shapes = dict(zip(frames["match_id"], map(_shape, frames.geometry), strict=True))
    shape = np.array([shapes.get(number, np.full((2, 2), np.nan)) for number in matches["match_id"]]).reshape(-1, 2, 2)
    covariance = (
        matches.reindex(columns=_COVARIANCE).to_numpy(float, na_value=np.nan)[:, [0, 2, 2, 1]].reshape(-1, 2, 2)
    )
    origin = _origins(matches, use, is_moved)
    covariance[origin != MEASURED], numbers["score"] = np.nan, np.where(origin == MEASURED, numbers["score"], np.nan)
    columns = {"target": target, "reference": reference, "shape": shape, "use": use, **numbers}
    jacobian = matches.reindex(columns=_JACOBIAN).to_numpy(float, na_value=np.nan).reshape(-1, 2, 2)
    columns |= {"covariance": covariance, "jacobian": jacobian, "origin": origin}
    residual = matches.reindex(columns=["residual_x", "residual_y"]).to_numpy(float, na_value=np.nan)
    return MatchTable(residual=residual[known], **{name: each[known] for name, each in columns.items()})


def _edited_ends(
    path: Path, record: Record, matches: Any, target: Points, vectors: Any
) -> tuple[Points, Points, Array]:
    """Each match's (target, reference), and whether a person has moved either: in ``matches``, or by its arrow."""
    lines = map(shapely.get_coordinates, vectors.geometry)
    ends = {number: line[[0, -1]] for number, line in zip(vectors["match_id"], lines, strict=True) if len(line) > 1}
    numbers = matches["match_id"].mask(matches["match_id"].duplicated())
    arrows = np.reshape([ends.get(number, np.full((2, 2), np.nan)) for number in numbers], (-1, 2, 2))
    tail, head = arrows[:, 0], arrows[:, 1]
    point = shapely.get_coordinates(shapely.centroid(matches.geometry.to_numpy()))

    def stated(*columns: str) -> Points:
        return matches.reindex(columns=columns).to_numpy(float, na_value=np.nan)

    def differ(one: Points, other: Points) -> Array:
        return (np.abs(one - other) > 1e-11 * np.abs(other)).any(axis=1)

    written = stated("reference_x", "reference_y")
    clash = differ(point, written) & differ(head, written) & (np.hypot(*((point - head) / grid_pixel(record)).T) > 1)
    if clash.any():
        raise CovgmmError(
            f"{path}: the point and the arrow of match {numbers[clash].iloc[0]:.0f} were moved to different places; "
            "move one of them to the other"
        )
    # The fields of a target and the tail of its arrow can both be edited. The one that has left its first place counts.
    if record.crs:
        first = written - stated("shift_east_m", "shift_north_m") / ground_scale(record)
    else:
        first = invert(Correction.of(record).warp, written - np.nan_to_num(stated("residual_x", "residual_y")))
    by_tail = np.hypot(*(tail - first).T) > np.hypot(*(target - first).T)
    reference = np.where((differ(head, written) & ~differ(point, written))[:, None], head, point)
    return np.where(by_tail[:, None], tail, target), reference, differ(reference, written) | differ(tail, target)


def _origins(matches: Any, use: Array, is_moved: Array) -> Array:
    origin = np.array([ORIGINS.index(name) if name in ORIGINS else ADDED for name in matches["origin"]], int)
    origin[matches["match_id"].isna().to_numpy() | matches["match_id"].duplicated().to_numpy()] = ADDED
    origin[(origin == MEASURED) & use & ~(matches["posterior"] > CONFIDENT).to_numpy()] = ADDED  # switched on
    origin[(origin == MEASURED) & use & is_moved] = MOVED
    return origin


def _shape(ellipse: Any) -> Array:
    corners: Points = shapely.get_coordinates(ellipse)[:-1]
    if len(corners) != _ELLIPSE_CORNERS:
        return np.full((2, 2), np.nan)
    return (corners[[0, _ELLIPSE_CORNERS // 4]] - corners.mean(axis=0)).T / _ELLIPSE_SIGMAS


def _drawn(vectors: Any) -> MatchTable:
    """Lines that the user drew, each from where the target shows a feature to where it belongs."""
    lines = [shapely.get_coordinates(line) for line in vectors.geometry]
    whole = np.array([len(line) > 1 for line in lines], dtype=bool)
    ends = np.array([line[[0, -1]] for line in lines if len(line) > 1]).reshape(-1, 2, 2)
    return MatchTable.of_points(ends[:, 0], ends[:, 1], _in_use(vectors)[whole])
