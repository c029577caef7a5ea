"""Products in their providers' layouts, made of simulated scenes."""

import json
import tarfile
import zipfile

import geopandas
import numpy as np
import pyogrio
import pytest
import rasterio
import rasterio.features
import rasterio.shutil
import shapely
from rasterio.transform import Affine

from rs_covgmm.simulate.scenes import CRS, GROUND, Pose, through, write_scene
from tests.providers import (
    HIDDEN,
    HYP3,
    LANDSAT,
    OPERA,
    S1,
    S2,
    cube,
    dimap,
    landsat,
    packed,
    rtc,
    sentinel_1,
    sentinel_2,
)
from tests.support import (
    OPTICAL,
    SAR,
    camera,
    cli,
    copy,
    error_px,
    files_in,
    landscape,
    read,
    refused,
    register,
    rewrite,
)

PRODUCTS = {
    "sentinel-2": (sentinel_2, S2, OPTICAL, 5),
    "sentinel-2 zip": (packed(sentinel_2, "zip"), S2, OPTICAL, 5),
    "sentinel-1 zip": (packed(sentinel_1, "zip"), S1, SAR, 2),
    "landsat tar": (packed(landsat, "tar"), LANDSAT, OPTICAL, 4),
    "landsat mtl": (lambda *given: landsat(*given) / f"{LANDSAT}_MTL.txt", LANDSAT, OPTICAL, 4),
    "opera": (rtc(OPERA, "mask", 0), OPERA, SAR, 2),
    "hyp3 zip": (packed(rtc(HYP3, "ls_map", 1), "zip"), HYP3, SAR, 2),
    "dimap": (dimap, "scene", SAR, 1),
    "netcdf": (cube("netCDF", "cube.nc"), "cube", OPTICAL, 3),
    "zarr": (cube("Zarr", "cube.zarr"), "cube", OPTICAL, 3),
}


@pytest.mark.parametrize("kind", PRODUCTS)
def test_a_product_is_one_scene_and_all_its_bands_are_corrected(scenes, tmp_path, kind):
    make, stem, pose, bands = PRODUCTS[kind]
    (tmp_path / "in").mkdir()
    product = make(scenes, tmp_path / "in")
    before, record = files_in(tmp_path / "in"), register(scenes.reference, product, tmp_path / "out")
    assert error_px(tmp_path / f"out/{stem}.vrt", pose) < 0.4
    assert read(tmp_path / f"out/{stem}.vrt").shape == (bands, *pose.shape)
    assert files_in(tmp_path / "in") == before
    if stem in (S2, LANDSAT):
        matches = pyogrio.read_dataframe(tmp_path / f"out/{stem}.gpkg", layer="matches").query("use")
        assert (matches["target_x"].max() - OPTICAL.stated.c) / GROUND.a < 175
        assert record["target"]["bands"] == [1, 2, 3]
    assert (tmp_path / f"out/{stem}.pan.vrt").exists() == (stem == LANDSAT)


def test_a_batch_lists_products_and_resamples_their_classes_by_nearest(scenes, archive):
    sentinel_2(scenes, archive.home / "archive")
    (archive.home / f"archive/{S1}.zip").write_bytes(b"PK half a download")
    archive.write("report = false", "[apply]", 'resample = "cubic"', targets='"archive"')
    done = archive.run(status=1)
    assert {key: each["verdict"] for key, each in done.items()} == {f"{S2}.SAFE": "registered", f"{S1}.zip": "failed"}
    assert "damaged or incomplete archive" in done[f"{S1}.zip"]["message"]
    assert set(np.unique(read(archive.home / f"out/{S2}.tif")[-1])) == {0, 4, 9}
    assert archive.run(status=1) == {}
    assert "never changed" in refused(
        "apply", archive.home / f"out/{S2}.json", archive.home / f"archive/{S2}.SAFE", "--in-place"
    )


def test_what_leads_outside_itself_is_refused(scenes, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as zipped:
        zipped.write(scenes.sar, "a.tif")
        zipped.writestr("../b.txt", "")
    with tarfile.open(tmp_path / "a.tar", "w") as tar:
        link = tarfile.TarInfo("a.tif")
        link.type, link.linkname = tarfile.SYMTYPE, str(scenes.sar)
        tar.addfile(link)
    for product in (tmp_path / "a.zip", tmp_path / "a.tar", dimap(scenes, tmp_path, "../a.hdr")):
        assert "outside it" in refused("register", scenes.reference, product, "-o", tmp_path / "out")


@pytest.mark.parametrize(
    ("name", "values", "flags"),
    [
        ("a_udm2.tif", [~HIDDEN, *[HIDDEN * 0] * 4, HIDDEN, HIDDEN * 0 + 90, HIDDEN * 0], []),
        ("scl_made_binary.tif", [HIDDEN], []),
        ("fmask.tif", [64 + 2 * HIDDEN], ["--target-mask-bits", "1,3"]),
        ("cover.tif", [10 + 7 * HIDDEN], ["--target-mask-classes", "17"]),
    ],
)
def test_a_mask_is_read_by_its_meaning(scenes, tmp_path, name, values, flags):
    mask = rewrite(scenes.optical, tmp_path / name, np.array(values, "uint8"))
    record = register(scenes.reference, scenes.optical, tmp_path, "--target-mask", mask, *flags)
    assert 0.35 < record["accuracy"]["coverage"] < 0.66


def test_a_folder_or_several_files_serve_as_the_reference(scenes, tmp_path):
    poses = [Pose((400, 200), (left, 0)) for left in (0, 200)]
    tiles = [write_scene(tmp_path / f"tiles/{n}.tif", camera(), pose, n) for n, pose in enumerate(poses)]
    for given in ([tmp_path / "tiles"], [tmp_path / "tiles/*.tif"], tiles):
        record = json.loads(
            cli("register", *given, scenes.optical, "-o", tmp_path, "--overwrite", "--json", "--no-report")
        )
        assert len(record["references"]) == 2
        assert error_px(tmp_path / "optical.vrt", OPTICAL) < 0.1


def test_fields_serve_as_the_reference_and_traced_shapes_are_moved(scenes, tmp_path):
    outlines = rasterio.features.shapes(landscape().fields, transform=GROUND * Affine.scale(0.5))
    fields = geopandas.GeoDataFrame(
        geometry=[shapely.geometry.shape(shape).simplify(5) for shape, _ in outlines], crs=CRS
    )
    fields.to_crs(4326).to_file(tmp_path / "fields.gpkg")
    register(tmp_path / "fields.gpkg", scenes.optical, tmp_path)
    assert error_px(tmp_path / "optical.vrt", OPTICAL) < 0.4

    pixels, true = OPTICAL.check_points(2)
    counts = {"count": geopandas.pd.array([1, None, 3, 4], "Int64")}
    traced = geopandas.GeoDataFrame(counts, geometry=shapely.points(through(OPTICAL.stated, pixels)), crs=CRS).to_crs(
        4326
    )
    for name in ("traced.shp", "traced.gpkg", "traced.geojson"):
        traced.to_file(tmp_path / name)
        cli("apply", tmp_path / "optical.json", tmp_path / name, "-o", tmp_path / "moved")
        moved = geopandas.read_file(tmp_path / "moved" / name).to_crs(CRS)
        assert shapely.get_coordinates(moved.geometry) == pytest.approx(true, abs=4)
        assert pyogrio.read_info(tmp_path / "moved" / name)["dtypes"][0].startswith("int")


def test_attributes_pass_through_unchanged(registered, tmp_path):
    properties = [
        {"big": 617700169958293503, "list": [1, 2], "day": "2024-01-02"},
        dict.fromkeys(("big", "list", "day")),
    ]
    point = {"type": "Point", "coordinates": [15.02, 45.13]}
    features = [
        {"type": "Feature", "id": 7 + n, "properties": each, "geometry": point} for n, each in enumerate(properties)
    ]
    (tmp_path / "a.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    cli("apply", registered / "sar.json", tmp_path / "a.geojson", "-o", tmp_path / "out")
    moved = json.loads((tmp_path / "out/a.geojson").read_text())["features"]
    assert [(each["id"], each["properties"]) for each in moved] == [(7, properties[0]), (8, properties[1])]


def test_a_products_loose_files_hide_no_other_scene(scenes, archive):
    landsat(scenes, archive.home).rename(archive.home / "archive")
    archive.add("other.tif", scenes.sar)
    archive.write(targets='"archive"')
    assert sorted(archive.plan()) == [f"{LANDSAT}_MTL.txt", "other.tif"]


def test_an_earlier_output_is_no_reference(scenes, tmp_path):
    copy(scenes.reference, tmp_path / "a.tif")
    target = copy(scenes.optical, tmp_path / "b.tif")
    for out in ("first", "second"):
        assert [each["path"] for each in register(tmp_path, target, tmp_path / out)["references"]] == [
            str(tmp_path / "a.tif")
        ]
