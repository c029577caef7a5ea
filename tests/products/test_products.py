"""Products in their providers' layouts, made of simulated scenes."""

import json
import shutil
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
from tests.support import (
    OPTICAL,
    SAR,
    camera,
    cli,
    control_points,
    error_px,
    files_in,
    landscape,
    read,
    refused,
    register,
    rewrite,
)

S2 = "S2B_MSIL2A_20240615T100559_N0510_R022_T33TVK_20240615T130000"
S1 = "S1A_IW_GRDH_1SDV_20240615T051122_20240615T051147_054321_069ABC_1A2B"
LANDSAT = "LC09_L1TP_190028_20240615_20240615_02_T1"
OPERA = "OPERA_L2_RTC-S1_T117-249424-IW2_20240615T170612Z_20240616T010203Z_S1A_30_v1.0"
HYP3 = "S1A_IW_20240615T051122_DVP_RTC30_G_gpuned_1A2B"
HIDDEN = np.indices((256, 256))[1] > 160


def sentinel_2(scenes, home):
    folder, bands = (
        home / f"{S2}.SAFE/GRANULE/L2A_T33TVK_A038000_20240615T100559/IMG_DATA",
        read(scenes.optical).astype("uint16") * 30,
    )
    jp2 = {"driver": "JP2OpenJPEG", "reversible": "YES", "quality": 100}
    for name, band in zip(("B04", "B03", "B02"), bands, strict=True):
        rewrite(scenes.optical, folder / f"R10m/T33TVK_20240615T100559_{name}_10m.jp2", band[None], **jp2)
    for name, band in (("B04", bands[0]), ("B11", bands[1]), ("SCL", np.where(HIDDEN, 9, 4).astype("uint8"))):
        coarse = {"transform": OPTICAL.claimed * Affine.scale(2), **jp2}
        rewrite(scenes.optical, folder / f"R20m/T33TVK_20240615T100559_{name}_20m.jp2", band[None, ::2, ::2], **coarse)
    return home / f"{S2}.SAFE"


def sentinel_1(scenes, home):
    for number, name in enumerate(("vv", "vh"), 1):
        path = (
            home
            / f"{S1}.SAFE/measurement/s1a-iw-grd-{name}-20240615t051122-20240615t051147-054321-069abc-00{number}.tiff"
        )
        rewrite(scenes.sar, path, **control_points(SAR))
    return home / f"{S1}.SAFE"


def landsat(scenes, home):
    folder, bands = home / LANDSAT, read(scenes.optical).astype("uint16") * 30
    for number, band in zip((4, 3, 2), bands, strict=True):
        rewrite(scenes.optical, folder / f"{LANDSAT}_B{number}.TIF", band[None])
    rewrite(
        scenes.optical,
        folder / f"{LANDSAT}_B8.TIF",
        bands[:1].repeat(2, 1).repeat(2, 2),
        transform=OPTICAL.claimed * Affine.scale(0.5),
    )
    rewrite(
        scenes.optical,
        folder / f"{LANDSAT}_QA_PIXEL.TIF",
        np.where(HIDDEN, 22280, 21824).astype("uint16")[None],
        nodata=1,
    )
    (folder / f"{LANDSAT}_MTL.txt").write_text(
        "GROUP = LANDSAT_METADATA_FILE\nEND_GROUP = LANDSAT_METADATA_FILE\nEND\n"
    )
    return folder


def rtc(name, mask, clear):
    def write(scenes, home):
        rewrite(
            scenes.sar, home / f"{name}/{name}_VV.tif", read(scenes.sar).astype("float32") ** 2 / 25e4, nodata=np.nan
        )
        rewrite(scenes.sar, home / f"{name}/{name}_{mask}.tif", np.full((1, 320, 320), clear, "uint8"))
        return home / name

    return write


def dimap(scenes, home, href="scene.data/Sigma0_VV.hdr"):
    rewrite(scenes.sar, home / "scene.data/Sigma0_VV.img", read(scenes.sar).astype("float32") ** 2, driver="ENVI")
    listed = (
        f'<METADATA_PROFILE>BEAM-DATAMODEL-V1</METADATA_PROFILE><Data_File><DATA_FILE_PATH href="{href}"/></Data_File>'
    )
    (home / "scene.dim").write_text(f"<Dimap_Document>{listed}</Dimap_Document>")
    return home / "scene.dim"


def cube(driver, name):
    def write(scenes, home):
        rasterio.shutil.copy(
            scenes.optical, home / name, driver=driver, **{"SINGLE_ARRAY": "NO"} if driver == "Zarr" else {}
        )
        return home / name

    return write


def packed(make, form):
    def write(scenes, home):
        folder = make(scenes, home)
        where = {"root_dir": folder} if form == "tar" else {"root_dir": home, "base_dir": folder.name}
        archive = shutil.make_archive(str(folder), form, **where)
        shutil.rmtree(folder)
        return home / archive

    return write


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
        assert (matches["target_x"].max() - OPTICAL.claimed.c) / GROUND.a < 175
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
    traced = geopandas.GeoDataFrame(counts, geometry=shapely.points(through(OPTICAL.claimed, pixels)), crs=CRS).to_crs(
        4326
    )
    for name in ("traced.shp", "traced.gpkg", "traced.geojson"):
        traced.to_file(tmp_path / name)
        cli("apply", tmp_path / "optical.json", tmp_path / name, "-o", tmp_path / "moved")
        moved = geopandas.read_file(tmp_path / "moved" / name).to_crs(CRS)
        assert shapely.get_coordinates(moved.geometry) == pytest.approx(true, abs=4)
        assert pyogrio.read_info(tmp_path / "moved" / name)["dtypes"][0].startswith("int")
