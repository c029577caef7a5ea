"""What providers' metadata says of their bands, and the forms in which downloads arrive."""

import shutil
import zipfile

import numpy as np
import pytest
import rasterio
from rasterio.transform import Affine

from tests.providers import LANDSAT, S1, S2, landsat, sentinel_2
from tests.support import OPTICAL, SAR, cli, control_points, error_px, read, refused, register, rewrite

LONG_NAME = "s1a-iw-grd-{}-20240615t051122-20240615t051147-054321-069abc-00{}"


def annotated(scenes, folder, naming):
    """Only its annotation places it, and it has neither a manifest that GDAL can use nor calibration files."""
    grid = "".join(
        f"<geolocationGridPoint><line>{each.row}</line><pixel>{each.col}</pixel><latitude>{each.y}</latitude>"
        f"<longitude>{each.x}</longitude><height>{each.z}</height></geolocationGridPoint>"
        for each in control_points(SAR)["gcps"]
    )
    header = "<adsHeader><missionId>S1A</missionId><startTime>2024-06-15T05:11:22.5</startTime></adsHeader>"
    (folder / "annotation").mkdir(parents=True)
    (folder / "manifest.safe").write_text("<XFDU/>")
    for number, polarisation in enumerate(("vv", "vh"), 1):
        name = naming.format(polarisation, number)
        rewrite(scenes.sar, folder / f"measurement/{name}.tiff", read(scenes.sar) // number, crs=None, transform=None)
        (folder / f"annotation/{name}.xml").write_text(
            f"<product>{header}<geolocationGrid>{grid}</geolocationGrid></product>"
        )
    return folder


@pytest.mark.parametrize(
    ("folder", "naming"), [(f"{S1}.SAFE", LONG_NAME), (f"{S1}_COG.SAFE", f"{LONG_NAME}-cog"), (S1, "iw-{}")]
)
def test_sentinel_1_opens_in_each_layout_with_vv_first(scenes, archive, folder, naming):
    annotated(scenes, archive.home / "archive" / folder, naming)
    archive.write("report = false", targets='"archive"')
    assert list(archive.run()) == [folder]
    (vrt,) = archive.home.glob("out/*.vrt")
    assert error_px(vrt, SAR) < 0.4
    with rasterio.open(vrt) as written:
        assert (written.descriptions, written.tags()["MISSION_ID"]) == (("VV", "VH"), "S1A")
        np.testing.assert_array_equal(written.read(1), read(scenes.sar)[0])


@pytest.mark.parametrize("form", ["folder", "zip", "tar"])
def test_the_files_that_macos_adds_are_passed_over(scenes, tmp_path, form):
    product = sentinel_2(scenes, tmp_path)
    for path in list(product.rglob("*.jp2")):
        path.with_name(f"._{path.name}").write_bytes(b"\x00\x05\x16\x07")
    if form != "folder":
        product = shutil.make_archive(str(product), form, tmp_path, product.name)
    register(scenes.reference, product, tmp_path / "out")
    assert read(tmp_path / f"out/{S2}.vrt").shape == (5, 256, 256)


def test_and_in_an_archive_of_one_image(scenes, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as zipped:
        zipped.write(scenes.optical, "a.tif")
        zipped.writestr("._a.tif", b"\x00\x05\x16\x07")
    register(scenes.reference, tmp_path / "a.zip", tmp_path)
    assert error_px(tmp_path / "a.vrt", OPTICAL) < 0.05


@pytest.mark.parametrize(
    ("level", "quantification", "offset"),
    [("2A", "BOA_QUANTIFICATION_VALUE", "BOA_ADD_OFFSET"), ("1C", "QUANTIFICATION_VALUE", "RADIO_ADD_OFFSET")],
)
def test_sentinel_2_comes_out_as_reflectance(scenes, tmp_path, level, quantification, offset):
    product = sentinel_2(scenes, tmp_path)
    offsets = "".join(f'<{offset} band_id="{number}">{-1000 - number}</{offset}>' for number in range(13))
    (product / f"MTD_MSIL{level}.xml").write_text(
        f"<Product><{quantification}>10000</{quantification}>{offsets}</Product>"
    )
    register(scenes.reference, product, tmp_path)
    cli("apply", tmp_path / f"{S2}.json", product, "--resample", "cubic", "-o", tmp_path)
    for suffix in ("vrt", "tif"):
        with rasterio.open(tmp_path / f"{S2}.{suffix}") as written:
            assert written.descriptions == ("B02", "B03", "B04", "B11", "SCL")
            assert written.scales == (1e-4,) * 4 + (1,)
            assert written.offsets == pytest.approx((-0.1001, -0.1002, -0.1003, -0.1011, 0))


def test_a_coarser_band_is_resampled_from_its_own_pixels(scenes, tmp_path):
    product = sentinel_2(scenes, tmp_path)
    register(scenes.reference, product, tmp_path)
    (alone,) = product.rglob("*B11_20m.jp2")
    cli("apply", tmp_path / f"{S2}.json", product, alone, "--resample", "cubic", "-o", tmp_path)
    np.testing.assert_array_equal(read(tmp_path / f"{S2}.tif")[3], read(tmp_path / f"{alone.stem}.tif")[0])


def test_landsat_keeps_its_flags_and_its_panchromatic_band(scenes, tmp_path):
    product, saturated = landsat(scenes, tmp_path), 16 * (np.indices((1, 256, 256), "uint16")[2] % 2)
    rewrite(scenes.optical, product / f"{LANDSAT}_QA_RADSAT.TIF", saturated)
    register(scenes.reference, product, tmp_path / "out")
    said = cli(
        "apply",
        tmp_path / f"out/{LANDSAT}.json",
        product,
        "--resample",
        "cubic",
        "--grid",
        "own",
        "-o",
        tmp_path / "out",
    )
    assert "All now use 1, as uint16" in said
    with rasterio.open(tmp_path / f"out/{LANDSAT}.tif") as written:
        assert written.descriptions[3:] == ("QA_PIXEL", "QA_RADSAT")
        assert set(written.read(5, masked=True).compressed()) == {0, 16}
    with rasterio.open(tmp_path / f"out/{LANDSAT}.pan.tif") as written:
        assert written.res == pytest.approx((5, 5), abs=0.01)


def test_a_snap_product_keeps_its_finest_pixels(scenes, tmp_path):
    band, listed, means = read(scenes.optical)[:1].astype("float32"), "", {}
    for name, step in (("B1", 4), ("B4", 1)):
        coarser = OPTICAL.stated * Affine.scale(step)
        means[step] = band.reshape(1, -1, step, 256 // step, step).mean(axis=(2, 4))
        rewrite(scenes.optical, tmp_path / f"a.data/{name}.img", means[step], driver="ENVI", transform=coarser)
        listed += f'<DATA_FILE_PATH href="a.data/{name}.hdr"/>'
    (tmp_path / "a.dim").write_text(f"<Dimap><METADATA_PROFILE>BEAM-DATAMODEL-V1</METADATA_PROFILE>{listed}</Dimap>")
    assert register(scenes.reference, tmp_path / "a.dim", tmp_path)["target"]["bands"] == [2]
    np.testing.assert_array_equal(read(tmp_path / "a.vrt"), [means[4][0].repeat(4, 0).repeat(4, 1), band[0]])


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("S1A_20240615T051122_vh", None),
        ("mask", None),
        ("S1A_20240615T051147_vv", None),
        ("S1A_20240627T051122_vv", "2024-06-27T05:11:22, not 2024-06-15T05:11:22"),
        ("S1A_20240615T170000_vv", "2024-06-15T17:00:00"),
        ("S1B_vv", "Sentinel-1B, not Sentinel-1A"),
        ("vv_ascending", "ascending, not descending"),
    ],
)
def test_apply_refuses_another_acquisition(scenes, tmp_path, of_one_pass, name, said):
    words = "apply", of_one_pass, rewrite(scenes.sar, tmp_path / f"{name}.tif"), "-o", tmp_path
    if said:
        assert said in refused(*words)
    assert "Warning" not in cli(*words, *["--force"] * bool(said))


@pytest.fixture(scope="module")
def of_one_pass(scenes, tmp_path_factory):
    """A result whose target only tags describe, and which is gone."""
    target = rewrite(scenes.sar, tmp_path_factory.mktemp("pass") / "vv.tif")
    with rasterio.open(target, "r+") as dataset:
        dataset.update_tags(
            ACQUISITION_START_TIME="2024-06-15T05:11:22.5", MISSION_ID="S1A", ORBIT_DIRECTION="DESCENDING"
        )
    register(scenes.reference, target, target.parent)
    target.unlink()
    return target.with_suffix(".json")
