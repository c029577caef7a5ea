"""Give a result to a vector file that was traced on the uncorrected target."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from rs_covgmm._types import Points
from rs_covgmm.errors import CovgmmError
from rs_covgmm.formats.correction import Correction
from rs_covgmm.formats.record import Record
from rs_covgmm.geometry.crs import convert, is_geographic
from rs_covgmm.inputs.vectors.vector_layers import VectorLayer, count_features, vector_layers
from rs_covgmm.storage.plain_names import plainly_named
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.writeback.gate import Gate

_ENDINGS = {"GeoJSON": rb"\]\s*\}\s*$", "KML": rb"</kml>\s*$", "GML": rb"FeatureCollection>\s*$"}
_TAIL = 64  # bytes


def write_moved(gate: Gate, name: str, path: Path) -> None:
    """Every layer that ``name`` stands for, in the same format and CRS. Vertices move, and none are added."""
    import pyogrio

    record = gate.record
    if record.assumed_transform and not record.target.transform:
        raise CovgmmError(f"{name}: was traced on an image with no georeferencing; trace it on the corrected VRT")
    try:
        written = [_write_layer(record, layer, path) for layer in vector_layers(name)]
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise CovgmmError(f"{name}: cannot be rewritten in its format ({error}); convert it to GeoPackage") from None
    vertices = np.concatenate([each for _, each in written] or [np.zeros((0, 2))])
    if len(vertices) and not (gate.force or _meets(record, vertices)):
        raise CovgmmError(f"{name}: lies elsewhere than {Path(record.target.path).name}; give shapes traced on that")
    gate.check_vertices(name, vertices)
    _check_stored(path, sum(count for count, _ in written))


def _check_stored(path: Path, count: int) -> None:
    """GDAL only logs a write that fails as its file closes, and reads some formats that lack their end."""
    try:
        layers = vector_layers(str(path))
        is_whole = sum(map(count_features, layers)) == count and all(_has_its_end(layer) for layer in layers)
    except CovgmmError:
        is_whole = False
    if not is_whole:
        raise OSError("GDAL did not store all of it")


def _has_its_end(layer: VectorLayer) -> bool:
    """What is written last: a GeoPackage's index, or a text's closing bracket."""
    driver = layer.facts["driver"]
    if driver == "GPKG" and layer.facts["geometry_type"]:
        return bool(layer.facts["capabilities"]["fast_spatial_filter"])
    if driver not in _ENDINGS:
        return True
    with open(layer.file, "rb") as file:
        file.seek(max(os.path.getsize(layer.file) - _TAIL, 0))
        return bool(re.search(_ENDINGS[driver], file.read()))


def _write_layer(record: Record, layer: VectorLayer, path: Path) -> tuple[int, Points]:
    """Write one corrected layer, and return how many features it has, and its uncorrected vertices in the result's CRS.

    Attributes pass through as Arrow, which keeps their types, nulls and digits.
    """
    import pyogrio
    from arro3.core import Array, ChunkedArray, Table

    name, facts = layer.file, layer.facts
    crs, is_json, vertices = facts["crs"], facts["driver"] == "GeoJSON", np.zeros((0, 2))
    with_ids = bool(facts["fid_column"]) or is_json
    with (
        layer.reading() as file,
        pyogrio.open_arrow(file, layer=layer.name, where=layer.where, return_fids=with_ids) as (meta, stream),
    ):
        table = Table.from_arrow(stream)
    options: dict[str, Any] = (
        {"layer_options": {"FID": facts["fid_column"]}} if facts["fid_column"] and not is_json else {}
    )
    if is_json:  # GDAL counts from 0 where features have no id
        ids, table = table.column(0), table.remove_column(0)
        if ids.to_pylist() != list(range(len(ids))) and "id" not in facts["fields"]:
            options, table = {"layer_options": {"ID_FIELD": "id"}}, table.append_column("id", ids)
    if facts["geometry_type"]:
        if record.target.crs and not crs:
            raise CovgmmError(f"{name}: has no CRS, so where it lies is unknown; assign one")
        column = meta["geometry_name"] or "wkb_geometry"
        index = table.column_names.index(column)
        shapes, field = shapely.from_wkb(np.array(table.column(index).to_pylist(), object)), table.schema.field(index)
        moved = shapely.to_wkb(_moved(record, shapes, crs), flavor="iso").tolist()
        table = table.set_column(index, field, ChunkedArray([Array(moved, field)]))
        vertices = _uncorrected(record, shapely.get_coordinates(shapes), crs)
        options |= {"geometry_name": column, "geometry_type": facts["geometry_type"], "crs": crs}
    with plainly_named(path) as file:
        pyogrio.write_arrow(table, file, layer=layer.name, driver=facts["driver"], **options)
    return table.num_rows, vertices


def _uncorrected(record: Record, points: Points, crs: str | None) -> Points:
    """Where the result's model takes the target to put these points."""
    if not (record.assumed_transform and record.target.transform):
        return convert(points, crs, record.crs, Correction.of(record).near)
    pixels = Linear.from_matrix(record.target.transform).inverse()(convert(points, crs, record.target.crs))
    return Linear.from_matrix(record.assumed_transform)(pixels)


def _meets(record: Record, vertices: Points) -> bool:
    known = shapely.MultiPoint(vertices[np.isfinite(vertices).all(axis=1)])
    return bool(known.envelope.intersects(shapely.Polygon(record.footprint).envelope))


def _moved(record: Record, shapes: Any, crs: str | None) -> Any:
    correction = Correction.of(record)

    def move(points: Points) -> Points:
        near = points[:, :1] if is_geographic(crs) else None
        moved = convert(correction.place(_uncorrected(record, points[:, :2], crs)), record.crs, crs, near)
        return np.column_stack([moved, points[:, 2:]])

    return np.where(
        shapely.has_z(shapes), shapely.transform(shapes, move, include_z=True), shapely.transform(shapes, move)
    )
