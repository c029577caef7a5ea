"""Bad input gets one line that names the file, the cause and the remedy, and leaves nothing behind."""

import resource
import struct

import geopandas
import numpy as np
import pytest
import rasterio.shutil
import shapely
from rasterio.transform import Affine

from tests.support import cli, copy, files_in, refused, register, rewrite, start


def vrt(width, height, bands=1, metres=10):
    body = "".join(f'<VRTRasterBand dataType="Byte" band="{band + 1}"/>' for band in range(bands))
    place = f"<SRS>EPSG:32633</SRS><GeoTransform>500000,{metres},0,5000000,0,{-metres}</GeoTransform>"
    return f'<VRTDataset rasterXSize="{width}" rasterYSize="{height}">{place}{body}</VRTDataset>'


def truncated(good, path, driver="GTiff"):
    rasterio.shutil.copy(good, path, driver=driver)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def one_huge_tile(good, path):
    tags = {256: 60000, 257: 60000, 258: 8, 259: 8, 262: 1, 322: 40000, 323: 40000, 324: 8, 325: 1}
    entries = b"".join(struct.pack("<HHII", tag, 4, 1, value) for tag, value in tags.items())
    path.write_bytes(b"II*\0" + struct.pack("<IH", 8, len(tags)) + entries + bytes(4))


FAULTS = {
    "no such file": lambda good, path: None,
    "cannot be opened as a raster": lambda good, path: path.write_text("not a raster"),
    "cannot be opened": lambda good, path: path.touch(),
    "cannot be opened as": lambda good, path: path.mkdir(),
    "truncated or corrupt": truncated,
    "is truncated": lambda good, path: truncated(good, path, "COG"),
    "has no CRS": lambda good, path: rewrite(good, path, crs=None),
    "has no area": lambda good, path: path.write_text(vrt(300, 300, metres=0)),
    "nowhere on Earth": lambda good, path: rewrite(good, path, crs="EPSG:4326"),
    "local CRS": lambda good, path: rewrite(good, path, crs='LOCAL_CS["site",UNIT["metre",1]]'),
    "bands, over the limit": lambda good, path: path.write_text(vrt(300, 300, bands=3000)),
    "pixels long, over the limit": lambda good, path: path.write_text(vrt(2_000_000_000, 300)),
    "pixels, over the limit": lambda good, path: path.write_text(vrt(900_000, 900_000, metres=0.004)),
    "blocks of over 1 GiB": one_huge_tile,
}


@pytest.mark.parametrize("role", ["reference", "target"])
@pytest.mark.parametrize("cause", FAULTS)
def test_an_unusable_raster(scenes, tmp_path, role, cause):
    paths = {"reference": scenes.reference, "target": scenes.optical}
    FAULTS[cause](paths[role], tmp_path / "bad.tif")
    line = refused(
        "register", *(paths | {role: tmp_path / "bad.tif"}).values(), "--out", tmp_path / "out", "--search", "local"
    )
    assert line.startswith(f"rs-covgmm: {tmp_path / 'bad.tif'}: ")
    assert cause in line
    assert "; " in line
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("flags", "status", "said"),
    [
        ("--target-band 4", 1, "optical.tif: has no band 4; choose 1 to 3"),
        ("--reference-band nir", 1, "reference.tif: has no band 'nir'"),
        ("--target-mask nowhere.gpkg", 1, "nowhere.gpkg: no such file"),
        ("--max-shift 90km", 1, "over the limit of 4,096"),
        ("--max-shift 50", 2, "--max-shift is '50'; give a positive distance with its unit"),
        ("--tile-size 5", 2, "--tile-size is 5"),
    ],
)
def test_an_unusable_option(scenes, tmp_path, flags, status, said):
    assert said in refused(
        "register", scenes.reference, scenes.optical, "--out", tmp_path, *flags.split(), status=status
    )
    assert not files_in(tmp_path)


def test_an_unusable_mask(scenes, tmp_path):
    small = rewrite(
        scenes.optical, tmp_path / "a.tif", np.ones((1, 9, 9), "uint8"), crs=None, transform=Affine.identity()
    )
    geopandas.GeoSeries([shapely.Point(15, 45)], crs=4326).to_file(points := tmp_path / "b.gpkg")
    (text := tmp_path / "c.shp").write_text("cloud")
    for mask, said in ((small, "neither georeferencing nor"), (points, "no polygons"), (text, "neither a raster nor")):
        line = refused("register", scenes.reference, scenes.optical, "--out", tmp_path, "--target-mask", mask)
        assert str(mask) in line and said in line


def test_an_out_that_cannot_be_a_folder(scenes, tmp_path):
    (tmp_path / "file").touch()
    assert "cannot write" in refused("register", scenes.reference, scenes.optical, "--out", tmp_path / "file/out")


def test_outputs_are_replaced_only_when_asked_and_inputs_never(scenes, registered, tmp_path):
    (tmp_path / "optical.json").write_text("mine")
    assert "--overwrite" in refused("register", scenes.reference, scenes.optical, "--out", tmp_path)
    assert (tmp_path / "optical.json").read_text() == "mine"
    assert register(scenes.reference, scenes.optical, tmp_path, "--overwrite")["verdict"] == "registered"
    target = copy(registered / "sar.vrt", tmp_path / "sar.vrt")
    assert "is an input" in refused("register", scenes.reference, target, "--out", tmp_path, "--overwrite")


def test_a_full_disk_leaves_the_earlier_outputs_whole(scenes, tmp_path):
    register(scenes.reference, scenes.optical, tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    run = start(
        *("register", scenes.reference, scenes.optical, "--out", tmp_path, "--overwrite", "--no-report"),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000)),
    )
    (line,) = run.communicate()[1].splitlines()
    assert (run.returncode, "cannot write" in line) == (1, True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("short_by", [1, 300, 5_000, 30_000])
@pytest.mark.parametrize("workers", [1, 2])
def test_a_disk_that_fills_while_resampling_leaves_no_raster(scenes, registered, tmp_path, short_by, workers):
    words = "apply", registered / "sar.json", scenes.sar, "--resample", "cubic", "--workers", workers
    cli(*words, "--out", tmp_path / "whole")
    limit = (tmp_path / "whole/sar.tif").stat().st_size - short_by
    run = start(
        *words, "--out", tmp_path / "cut", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
    )
    assert "cannot write" in run.communicate()[1]
    assert (run.returncode, list(tmp_path.glob("cut/*"))) == (1, [])


def test_gdal_adds_no_lines_of_its_own(scenes, tmp_path):
    truncated(scenes.optical, tmp_path / "line\nbreak.tif")
    run = start("register", scenes.reference, tmp_path / "line\nbreak.tif", "--out", tmp_path)
    printed, complaint = run.communicate()
    assert (run.returncode, printed, complaint.count("\n")) == (1, "", 1)
