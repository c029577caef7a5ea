"""Write STAC: a corrected item for each scene that came as one, and a catalogue of them."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import pystac
import shapely
from rasterio.crs import CRS
from shapely.geometry import mapping, shape

from rs_covgmm.batch.scenes import ITEM_NAME, JobScene
from rs_covgmm.formats.correction import Correction
from rs_covgmm.formats.record import Record
from rs_covgmm.geometry.crs import convert, lon_lat_of
from rs_covgmm.inputs.opening import open_scene
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.stac_assets import is_raster
from rs_covgmm.raster.source import place
from rs_covgmm.storage.addresses import public_document
from rs_covgmm.storage.names import full_name

_PROJECTION = "https://stac-extensions.github.io/projection/v2.0.0/schema.json"
_DESCRIPTION = "Scenes co-registered by rs-covgmm"
_MEDIA_TYPES = {".vrt": "application/xml", ".tif": pystac.MediaType.GEOTIFF}


def write_item(scene: JobScene, record: Record, corrected: dict[str, Path], folder: Path) -> Path:
    """The scene's item, with its assets, projection fields and geometry corrected. Other rasters are left out."""
    item = json.loads(json.dumps(scene.item))
    item.pop("collection", None)
    for key, asset in list(item["assets"].items()):
        if path := corrected.get(full_name(asset["href"])):
            _describe_asset(asset, path, folder)
        elif is_raster(asset["href"], asset.get("type"), asset.get("roles")):
            del item["assets"][key]
    projection = _projection(open_scene(str(corrected[scene.target])))
    item["properties"] = _without(item["properties"], "proj:") | projection
    others = [schema for schema in item.get("stac_extensions", []) if "/projection/" not in schema]
    item["stac_extensions"] = [*others, _PROJECTION]
    if item.get("geometry") and record.crs:
        correction, degrees = Correction.of(record), lon_lat_of(record.crs)
        if record.assumed_transform:  # the model does not start from where the item says it lies
            moved = shapely.Polygon(convert(correction.warp(np.array(record.footprint)), record.crs, degrees, near=0))
        else:
            moved = shapely.transform(shape(item["geometry"]), lambda points: correction.forward(points, degrees))
        west, south, east, north = moved.bounds
        lon = shapely.get_coordinates(moved)[:, 0]
        if east - west > 180:  # across the antimeridian, a box's west edge is the larger longitude
            west, east = lon[lon > 0].min(), lon[lon < 0].max()
        item["geometry"], item["bbox"] = mapping(moved), [west, south, east, north]
    (folder / ITEM_NAME).write_text(json.dumps(public_document(item), indent=1) + "\n", encoding="utf-8")
    return folder / ITEM_NAME


def _without(fields: dict[str, Any], *prefixes: str) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if not key.startswith(prefixes)}


def _describe_asset(asset: dict[str, Any], path: Path, folder: Path) -> None:
    written = open_scene(str(path))
    kept = _without(asset, "proj:", "file:", "alternate") | _projection(written)
    if path.suffix == ".tif":
        _restate_pixels(kept, written)
    if "file:size" in asset:
        kept["file:size"] = path.stat().st_size
    if str(path) != full_name(asset["href"]):
        relative = Path(os.path.relpath(path, folder)).as_posix()
        kept |= {
            "href": relative if relative.startswith("../") else f"./{relative}",
            "type": _MEDIA_TYPES.get(path.suffix, asset.get("type")),
        }
    asset.clear()
    asset.update(kept)


def _restate_pixels(asset: dict[str, Any], written: Scene) -> None:
    """Resampling may change what an item says of an asset's pixels: their size and their nodata value."""
    metres, nodata = round(place(written).pixel_metres, 1), written.layer(1).nodata
    bands = [band for key in ("raster:bands", "bands") for band in asset.get(key) or () if isinstance(band, dict)]
    for fields in (asset, *bands):
        if nodata is not None and fields.get("nodata", nodata) != nodata:
            fields["nodata"] = "nan" if np.isnan(nodata) else nodata
        for key in ("spatial_resolution", "raster:spatial_resolution"):
            if isinstance(fields.get(key), int | float) and not np.isclose(fields[key], metres, rtol=0.02):
                fields[key] = metres


def _projection(written: Scene) -> dict[str, Any]:
    placement = place(written)
    crs, transform = placement.georef.crs, placement.georef.transform
    fields: dict[str, Any] = {"proj:shape": [placement.height, placement.width], "proj:code": None}
    if crs and transform:
        corners = placement.to_map(placement.size * np.array([(0, 0), (0, 1), (1, 1), (1, 0), (0, 0)]), crs)
        lon, lat = placement.to_map(placement.size[None] / 2, lon_lat_of(crs), near=0)[0].tolist()
        fields |= {
            **({"proj:wkt2": CRS.from_wkt(crs).to_wkt(version="WKT2_2019")} if "[" in crs else {"proj:code": crs}),
            "proj:transform": list(transform),
            "proj:bbox": [*corners.min(axis=0).tolist(), *corners.max(axis=0).tolist()],
            "proj:geometry": {"type": "Polygon", "coordinates": [corners.tolist()]},
            "proj:centroid": {"lat": lat, "lon": lon},
        }
    return fields


def write_catalogue(path: Path, items: list[str]) -> None:
    """Link the corrected items, given by their paths from its folder."""
    catalogue = pystac.Catalog("corrected", _DESCRIPTION).to_dict(include_self_link=False)
    catalogue["links"] = [
        {"rel": "root", "href": "./catalog.json", "type": "application/json"},
        *({"rel": "item", "href": f"./{item}", "type": "application/geo+json"} for item in items),
    ]
    path.write_text(json.dumps(catalogue, indent=1) + "\n", encoding="utf-8")
