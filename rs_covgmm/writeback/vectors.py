"""Give a result to a vector file that was traced on the uncorrected target."""

from pathlib import Path
from typing import Any

import numpy as np

from rs_covgmm._types import Points
from rs_covgmm.errors import CovgmmError
from rs_covgmm.gmm.linear import Linear
from rs_covgmm.raster.crs import convert, is_geographic
from rs_covgmm.raster.vectors import vector_layers
from rs_covgmm.results.correction import Correction
from rs_covgmm.results.record import Record


def write_moved(record: Record, name: str, path: Path) -> None:
    """Every layer, in the same format and CRS. Vertices move, and none are added."""
    import pyogrio

    if record.assumed_transform and not record.target.transform:
        raise CovgmmError(f"{name}: was traced on an image with no georeferencing; trace it on the corrected VRT")
    meets = False
    try:
        for layer, facts in list(vector_layers(name)):
            frame = pyogrio.read_dataframe(name, layer=layer, fid_as_index=bool(facts["fid_column"]))
            if facts["geometry_type"]:
                if record.target.crs and not facts["crs"]:
                    raise CovgmmError(f"{name}: has no CRS, so where it lies is unknown; assign one")
                frame.geometry, near = (
                    _moved(record, frame.geometry.to_numpy(), facts["crs"]),
                    _meets(record, frame, facts["crs"]),
                )
                meets |= near
            frame = frame.rename_axis(facts["fid_column"]).reset_index() if facts["fid_column"] else frame
            pyogrio.write_dataframe(_as_typed(frame, facts), path, layer=layer, driver=facts["driver"])
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise CovgmmError(f"{name}: cannot be rewritten in its format ({error}); convert it to GeoPackage") from None
    if not meets:
        raise CovgmmError(f"{name}: lies elsewhere than {Path(record.target.path).name}; give shapes traced on that")


def _as_typed(frame: Any, facts: dict[str, Any]) -> Any:
    """Integers and booleans that have nulls are read as floats."""
    kinds = dict(zip(facts["fields"], facts["dtypes"], strict=True))
    nullable = {
        field: "boolean" if kind == "bool" else kind.capitalize()
        for field, kind in kinds.items()
        if kind.startswith(("int", "bool"))
    }
    return frame.astype({field: kind for field, kind in nullable.items() if field in frame})


def _claimed(record: Record, points: Points, crs: str | None) -> Points:
    """Where the result's model takes the target to put these points."""
    if not (record.assumed_transform and record.target.transform):
        return convert(points, crs, record.crs, Correction.of(record).near)
    pixels = Linear.from_matrix(record.target.transform).inverse()(convert(points, crs, record.target.crs))
    return Linear.from_matrix(record.assumed_transform)(pixels)


def _meets(record: Record, frame: Any, crs: str | None) -> bool:
    import shapely

    points = _claimed(record, shapely.get_coordinates(frame.geometry.to_numpy()), crs)
    points = points[np.isfinite(points).all(axis=1)]
    return not len(frame) or (
        len(points) > 0 and shapely.MultiPoint(points).envelope.intersects(shapely.Polygon(record.footprint).envelope)
    )


def _moved(record: Record, shapes: Any, crs: str | None) -> Any:
    import shapely

    correction = Correction.of(record)

    def move(points: Points) -> Points:
        near = points[:, :1] if is_geographic(crs) else None
        moved = convert(correction.place(_claimed(record, points[:, :2], crs)), record.crs, crs, near)
        return np.column_stack([moved, points[:, 2:]])

    return np.where(
        shapely.has_z(shapes), shapely.transform(shapes, move, include_z=True), shapely.transform(shapes, move)
    )
