"""Pairs that must be registered, through files and the command line."""

import json

import numpy as np
import psutil
import pytest
import rasterio

import rs_covgmm
from rs_covgmm.simulate.scenes import GROUND, Pose, write_scene
from tests.support import (
    OPTICAL,
    SAR,
    camera,
    cli,
    error_px,
    files_in,
    placed,
    read,
    register,
    rewrite,
    rms_px,
    sar,
    transform_of,
)


def test_sar_is_corrected_against_optical(scenes, registered):
    record = json.loads((registered / "sar.json").read_text())
    assert files_in(registered) == ["sar.gpkg", "sar.html", "sar.json", "sar.points", "sar.vrt"]
    assert error_px(scenes.sar, SAR) > 13
    assert error_px(registered / "sar.vrt", SAR) < 0.25
    np.testing.assert_array_equal(read(registered / "sar.vrt"), read(scenes.sar))
    assert (record["verdict"], record["reason"], record["model"]["kind"]) == ("registered", None, "rigid")
    assert (record["offset"]["east_m"], record["offset"]["north_m"]) == pytest.approx((113, 76), abs=2)
    assert record["offset"]["rotation_deg"] == pytest.approx(-0.8, abs=0.05)
    assert record["accuracy"]["rmse_m"] == pytest.approx(10 * record["accuracy"]["rmse_px"], rel=0.01)
    assert record["accuracy"]["coverage"] > 0.7
    assert (record["references"][0]["kind"], record["target"]["kind"]) == ("optical", "sar")


def test_each_tile_has_its_own_estimate(registered):
    tiles = json.loads((registered / "sar.json").read_text())["tiles"]
    assert [tile["status"] for tile in tiles] == ["ok"] * 4
    assert len({tuple(tile["matrix"]) for tile in tiles}) == 4
    assert all(tile["iterations"] > 0 and len(tile["variances_px2"]) == 3 for tile in tiles)


def test_the_summary_says_how_far_how_well_and_what_was_written(scenes, tmp_path):
    lines = cli("register", scenes.reference, scenes.optical, "--out", tmp_path).splitlines()
    assert lines[0] == "Registered optical.tif to reference.tif"
    assert "113 m (11." in lines[1]
    assert "m west" in lines[2] and "m south" in lines[2]
    assert lines[4].split()[0] == "Uncertainty" and "CE90" in lines[5] and lines[5].endswith("after correction")
    assert sorted(line.split()[-1] for line in lines[-4:]) == sorted(map(str, tmp_path.iterdir()))


@pytest.mark.parametrize("fraction", [0, 0.25, 0.5, 0.8])
def test_grids_a_fraction_of_a_pixel_apart_give_no_bias(scenes, tmp_path, fraction):
    pose = Pose((200, 230), (80 + fraction, 90 - fraction), (3.3, -2.5))
    target = write_scene(tmp_path / "target.tif", camera(), pose, 5)
    assert register(scenes.reference, target, tmp_path)["model"]["kind"] == "translation"
    assert error_px(tmp_path / "target.vrt", pose) < 0.03
    assert transform_of(tmp_path / "target.vrt").a == 10


@pytest.mark.parametrize("sensor", [sar, camera])
def test_a_sar_reference_serves(tmp_path, sensor):
    reference = write_scene(tmp_path / "a.tif", sar(), Pose((400, 400)), 8)
    record = register(reference, write_scene(tmp_path / "b.tif", sensor(), SAR, 9), tmp_path)
    assert error_px(tmp_path / "b.vrt", SAR) < 0.3
    assert record["references"][0]["kind"] == "sar"


@pytest.mark.parametrize(
    "flags",
    [
        "--detector hessian-affine",
        "--speckle-filter refined-lee",
        "--speckle-filter frost --looks 4",
        "--speckle-filter none",
        "--model affine",
        "--max-shift 200m",
    ],
)
def test_each_option_drives_a_registration(scenes, tmp_path, flags):
    record = register(scenes.reference, scenes.sar, tmp_path, *flags.split())
    assert error_px(tmp_path / "sar.vrt", SAR) < 0.3
    assert record["settings"][flags.split()[0][2:].replace("-", "_")] == flags.split()[1]


def test_auto_takes_an_affine_where_there_is_shear(scenes, tmp_path):
    target = rewrite(scenes.optical, tmp_path / "target.tif", transform=OPTICAL.stated * GROUND.shear(1.2, 0))
    assert register(scenes.reference, target, tmp_path)["model"]["kind"] == "affine"
    assert error_px(tmp_path / "target.vrt", OPTICAL) < 0.05


def test_results_do_not_depend_on_the_number_of_workers(scenes, tmp_path):
    one, three = (
        register(scenes.reference, scenes.sar, tmp_path / str(count), "--workers", count, "--tile-size", 128)
        for count in (1, 3)
    )
    assert one == three


@pytest.mark.slow
def test_the_helper_processes_of_a_large_scene_give_what_one_process_gives(tmp_path):
    reference = write_scene(tmp_path / "a.tif", camera(size=1500), Pose((3040, 3040)), 0, compress="none")
    pose, helpers = Pose((3010, 3010), (10, 10), (7.3, -5.8)), set()
    target, others = write_scene(tmp_path / "b.tif", sar(size=1500), pose, 1), {*psutil.Process().children()}
    shared = rs_covgmm.register(
        reference, target, workers=2, progress=lambda *_: helpers.update(psutil.Process().children())
    )
    assert helpers - others
    assert shared.to_dict() == rs_covgmm.register(reference, target, workers=1).to_dict()


@pytest.mark.parametrize("tiled", [True, False])
def test_a_scene_of_many_tiles_is_matched_from_a_decimated_view(tmp_path, tiled):
    pose = Pose((700, 2900), (20, 20), (-17.3, 12.8), degrees=0.2)
    reference = write_scene(tmp_path / "a.tif", camera(size=1500), Pose((740, 2940)), 0, tiled=tiled)
    target = write_scene(tmp_path / "b.tif", sar(size=1500), pose, 1, tiled=tiled)
    record = register(reference, target, tmp_path, "--tile-size", 256)
    assert error_px(tmp_path / "b.vrt", pose) < 0.15
    assert [tile["status"] for tile in record["tiles"]] == ["ok"] * 36


def test_an_island_in_open_sea_is_found_and_the_sea_is_marked_empty(tmp_path):
    def island(sensor, sea):
        def seen(places, rng):
            pixels = sensor(places, rng)
            land = np.linalg.norm(places - 400, axis=2) < 110
            return np.where(land, pixels, sea(rng, pixels.shape)).astype(pixels.dtype)

        return seen

    pose = Pose((768, 768), (0, 0), (118, -64))
    optical, radar = (
        island(camera(), lambda rng, shape: rng.normal(40, 1, shape)),
        island(sar(), lambda rng, shape: 30 * np.sqrt(rng.gamma(4.4, 1 / 4.4, shape))),
    )
    reference = write_scene(tmp_path / "a.tif", optical, Pose((900, 900), (0, -100)), 0)
    record = register(reference, write_scene(tmp_path / "sar.tif", radar, pose, 1), tmp_path, "--tile-size", 256)
    assert error_px(tmp_path / "sar.vrt", pose) < record["accuracy"]["uncertainty_px"] < 2
    assert [tile["status"] for tile in record["tiles"] if tile["column"] == 2] == ["empty"] * 3


def test_matches_in_one_corner_get_a_simple_model_and_a_wide_bound(scenes, tmp_path):
    pose = Pose((320, 320), (40, 40), (6, 4))
    pixels = read(write_scene(tmp_path / "whole.tif", sar(), pose, 3))
    pixels[:, 130:] = pixels[:, :, 130:] = 0
    record = register(scenes.reference, rewrite(tmp_path / "whole.tif", tmp_path / "sar.tif", pixels), tmp_path)
    assert record["model"]["kind"] == "translation"
    assert record["accuracy"]["coverage"] < 0.2
    budget = record["accuracy"]["budget"]
    assert max(budget, key=budget.get) == "fit" and not record["warnings"]
    assert error_px(tmp_path / "sar.vrt", pose) < 0.5


def test_a_tile_that_disagrees_with_its_neighbours_is_left_out(tmp_path):
    def slipped(places, rng):
        return camera(size=640)(places + 8 * (np.abs(places - (323, 322)).max(axis=2, keepdims=True) < 100), rng)

    pose = Pose((600, 600), (20, 20), (3, 2))
    reference = write_scene(tmp_path / "a.tif", camera(size=640), Pose((640, 640)), 0)
    record = register(reference, write_scene(tmp_path / "b.tif", slipped, pose, 1), tmp_path, "--tile-size", 200)
    assert [tile["status"] for tile in record["tiles"]] == ["ok"] * 4 + ["disagrees"] + ["ok"] * 4
    assert error_px(tmp_path / "b.vrt", pose) < 0.05


def test_only_the_overlap_of_a_continental_reference_is_read(scenes, tmp_path):
    """Its other 10¹² pixels would take days."""
    side, offset = 1_000_000, 600_000
    west, north = GROUND * (-offset / 20, -offset / 2)
    (tmp_path / "continent.vrt").write_text(
        f"""<VRTDataset rasterXSize="{side}" rasterYSize="{side}"><SRS>EPSG:32633</SRS>
        <GeoTransform>{west}, 10, 0, {north}, 0, -10</GeoTransform><VRTRasterBand dataType="Byte" band="1">
        <SimpleSource><SourceFilename>{scenes.reference}</SourceFilename><SrcRect xOff="0" yOff="0" xSize="400"
        ySize="400"/><DstRect xOff="{offset / 20}" yOff="{offset / 2}" xSize="400" ySize="400"/></SimpleSource>
        </VRTRasterBand></VRTDataset>"""
    )
    register(tmp_path / "continent.vrt", scenes.optical, tmp_path)
    assert error_px(tmp_path / "optical.vrt", OPTICAL) < 0.05


def test_the_targets_bands_and_metadata_are_kept(scenes, tmp_path):
    target = rewrite(scenes.optical, tmp_path / "target.tif", np.tile(read(scenes.optical), (2, 1, 1))[:5], nodata=0)
    with rasterio.open(target, "r+") as dataset:
        dataset.descriptions, dataset.scales = tuple("abcd<"), (0.5,) * 5
        dataset.update_tags(NOTE="<b> & more")
    register(scenes.reference, target, tmp_path)
    with rasterio.open(tmp_path / "target.vrt") as vrt:
        assert (vrt.descriptions, vrt.scales, vrt.nodata) == (tuple("abcd<"), (0.5,) * 5, 0)
        assert vrt.tags()["NOTE"] == "<b> & more"
    pixels, true = OPTICAL.check_points()
    assert rms_px(placed(tmp_path / "target.vrt", pixels), true) < 0.05
