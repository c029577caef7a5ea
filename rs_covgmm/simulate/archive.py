"""A small archive to try everything on: a reference, SAR and optical targets, a STAC catalogue, and the truth."""

import json
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pystac
from rasterio.warp import transform, transform_bounds

from rs_covgmm.simulate.hills import SidePose, write_dem
from rs_covgmm.simulate.landscape import Landscape, photograph, radar
from rs_covgmm.simulate.motion import MovingPose
from rs_covgmm.simulate.scenes import CRS, GROUND, Pose, Sensor, through, write_picture, write_scene
from rs_covgmm.storage.atomic import staging
from rs_covgmm.storage.guard import Guard

_ENTRIES = (
    "reference.tif",
    "archive",
    "optical",
    "hills",
    "glacier",
    "pictures",
    "strips",
    "stac",
    "truth.json",
    "check_points.csv",
    "job.toml",
)
_JOB = """reference = "reference.tif"
targets = "archive/**/*_vv.tif"
companions = ["{stem:vv=vh}.tif"]
out = "out"
"""
_HILLY_SIDE = 384
_PICTURE_SIDE, _PICTURE_MARGIN = 192, 10
_PICTURE_SHIFTS = ((0, 0), (7, -5), (1, 0), (-4, 9))
_YEARS = (2024, 2025)
_LARGEST_LANDSCAPE = 4096


def write_archive(
    folder: Path, size: int, seed: int, overwrite: bool, progress: Callable[[int, int], None] | None = None
) -> list[Path]:
    """Targets are ``size`` pixels wide, and the reference a little wider."""
    guard = Guard(overwrite)
    guard.check([folder / name for name in _ENTRIES])
    margin = min(size // 8, 128)
    side, rng = size + 2 * margin, np.random.default_rng([seed, 7])
    land = Landscape.generate(min(side, _LARGEST_LANDSCAPE), seed)
    truth: dict[str, Any] = {}

    def misplaced(degrees: float) -> Pose:
        distance, heading = margin * rng.uniform(0.3, 0.6), rng.uniform(0, 2 * np.pi)
        return Pose((size, size), (margin, margin), (distance * np.cos(heading), distance * np.sin(heading)), degrees)

    with staging(folder, guard) as stage:

        def target(name: str, sensor: Sensor, pose: Pose) -> None:
            write_scene(stage / name, sensor, pose, int(rng.integers(2**31)))
            if progress:
                progress(len(truth) + 2, 3 * len(_YEARS) + 2)
            pixels, true = pose.check_points()
            east, north = (true - through(pose.stated, pixels)).mean(axis=0).round(3).tolist()
            points = {"pixels": pixels.round(3).tolist(), "true": true.round(3).tolist()}
            truth[name] = {"east_m": east, "north_m": north, "rotation_deg": 0 - pose.degrees, **points}

        write_scene(stage / "reference.tif", partial(photograph, land.reflectance()), Pose((side, side)), seed)
        for date, year in enumerate(_YEARS, 1):
            pose = misplaced(degrees=0.5 * date)
            for name, cross in (("vv", False), ("vh", True)):
                target(f"archive/{year}/sar_{name}.tif", partial(radar, land.backscatter(date, cross)), pose)
            target(f"optical/{year}-06-15.tif", partial(photograph, land.reflectance(date, 0.1)), misplaced(0))
        _write_catalogue(stage, pose)
        (stage / "job.toml").write_text(_JOB)
        hilly = SidePose((min(size, _HILLY_SIDE),) * 2, (margin, margin), (0.2 * margin, -0.1 * margin))
        target("hills/sar.tif", partial(hilly.shaded, partial(radar, land.backscatter(1))), hilly)
        write_dem(stage / "hills/dem.tif", (hilly.shape[0] + 2 * margin,) * 2)
        icy = MovingPose((size, size), (margin, margin), (-0.3 * margin, 0.2 * margin))
        write_scene(stage / "glacier/later.tif", partial(photograph, land.reflectance(1, 0.03)), icy, seed + 1)
        write_stable_ground(stage / "glacier/rock.geojson", icy)
        sar = partial(radar, land.backscatter(1))
        _write_pictures(stage / "pictures", partial(photograph, land.reflectance(cloud=0)), sar, side)
        for number in range(3):
            corner = margin + 0.3 * size * number, margin
            strip = Pose((size // 2, round(0.4 * size)), corner, (0.1 * margin * (number - 1), 0.08 * margin))
            write_scene(stage / f"strips/sar_{number}_vv.tif", sar, strip, seed + number)
        scenes = ",\n".join(f"  {json.dumps(name)}: {json.dumps(facts)}" for name, facts in truth.items())
        (stage / "truth.json").write_text(f'{{"crs": "{CRS}", "scenes": {{\n{scenes}\n}}}}\n')
        first = next(iter(truth.values()))
        rows = [",".join(map(str, (*pixel, *true))) for pixel, true in zip(first["pixels"], first["true"], strict=True)]
        (stage / "check_points.csv").write_text("\n".join(["target_col,target_row,reference_x,reference_y", *rows, ""]))
    return [folder / name for name in _ENTRIES]


def _write_pictures(folder: Path, optical: Sensor, sar: Sensor, side: int) -> None:
    """Pairs with no georeferencing, from the corners of the ground."""
    width, rng = min(side // 2 - 2 * _PICTURE_MARGIN, _PICTURE_SIDE), np.random.default_rng(0)
    pixels = np.stack(np.meshgrid(*[np.arange(width) + 0.5] * 2), axis=-1)
    for number, shift in enumerate(_PICTURE_SHIFTS):
        places = pixels + np.array(divmod(number, 2)) * side / 2 + _PICTURE_MARGIN
        write_picture(folder / f"optical/{number}.png", optical(places, rng)[:3])
        write_picture(folder / f"sar/{number}.png", sar(places + shift, rng))


def write_stable_ground(path: Path, pose: MovingPose) -> Path:
    """Write the simulated stable ground as GeoJSON, in longitude and latitude."""
    features = []
    for left, top, right, bottom in pose.stable_strips():
        corners = through(GROUND, np.array([(left, top), (left, bottom), (right, bottom), (right, top), (left, top)]))
        outline = np.column_stack(transform(CRS, "EPSG:4326", *corners.T)).round(7).tolist()
        features.append(
            {"type": "Feature", "properties": {}, "geometry": {"type": "Polygon", "coordinates": [outline]}}
        )
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}) + "\n")
    return path


def _write_catalogue(folder: Path, pose: Pose) -> None:
    (left, top), (right, bottom) = through(pose.stated, np.array([(0, 0), pose.shape[::-1]]))
    west, south, east, north = np.round(transform_bounds(CRS, "EPSG:4326", left, bottom, right, top), 6).tolist()
    outline = {
        "type": "Polygon",
        "coordinates": [[[west, south], [east, south], [east, north], [west, north], [west, south]]],
    }
    catalogue = pystac.Catalog("simulated-sar", "Simulated SAR scenes with known georeferencing errors")
    for year in _YEARS:
        projection = {"proj:code": CRS, "proj:shape": list(pose.shape), "proj:transform": list(pose.stated[:6])}
        schema = ["https://stac-extensions.github.io/projection/v2.0.0/schema.json"]
        when = datetime(year, 6, 15, tzinfo=UTC)
        item = pystac.Item(f"sar-{year}", outline, [west, south, east, north], when, projection, stac_extensions=schema)
        for name in ("vv", "vh"):
            href = f"../../archive/{year}/sar_{name}.tif"
            item.add_asset(name, pystac.Asset(href, media_type=pystac.MediaType.GEOTIFF, roles=["data"]))
        catalogue.add_item(item)
    catalogue.normalize_and_save(str((folder / "stac").absolute()), pystac.CatalogType.SELF_CONTAINED)
