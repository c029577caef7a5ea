"""A result is used only for the pixels and the ground that it was measured on."""

import json
import os
import shlex

import geopandas
import numpy as np
import pytest
import rasterio
import shapely
import xarray
from rasterio.transform import Affine
from scipy import ndimage

import rs_covgmm
from rs_covgmm.simulate.scenes import CRS, GROUND, Pose, through, write_scene
from tests.support import (
    BENT,
    OPTICAL,
    SAR,
    camera,
    cli,
    control_points,
    copy,
    files_in,
    partly_displaced,
    program,
    read,
    refused,
    register,
    rewrite,
    transform_of,
)


def with_data(path):
    with rasterio.open(path) as dataset:
        return dataset.read_masks(1) > 0


def own_places(like, path):
    """A raster whose two bands hold the coordinates of its own pixels."""
    return rewrite(like, path, np.indices(read(like).shape[1:], "float32")[::-1] + 0.5)


def misplacement(path, pose):
    """For each pixel of such a raster once it is on a map: how far it lies from its true place. NaN if it is empty."""
    with rasterio.open(path) as dataset:
        pixels = np.moveaxis(dataset.read(), 0, -1)
        places = through(dataset.transform, np.dstack(np.indices(dataset.shape)[::-1]) + 0.5)
    return np.linalg.norm(through(GROUND, pose.ground(pixels)) - places, axis=2) / GROUND.a


@pytest.fixture
def pair(scenes, tmp_path):
    reference, target = copy(scenes.reference, tmp_path / "r.tif"), copy(scenes.optical, tmp_path / "t.tif")
    register(reference, target, tmp_path / "out")
    return reference, target, tmp_path / "out/t.json"


def uses(result, target, out):
    return [
        ["apply", result, target, "--out", out / "applied"],
        ["refit", result.with_suffix(".gpkg"), "--out", out / "refitted"],
        ["displacement", result, "--step", 16, "--out", out / "moved"],
    ]


def test_a_new_delivery_is_refused_by_every_use_unless_forced(pair, tmp_path):
    _, target, result = pair
    stat, companion = target.stat(), copy(target, tmp_path / "companion.tif")
    rewrite(target, target, np.roll(read(target), 3, axis=1))
    os.utime(target, ns=(stat.st_atime_ns, stat.st_mtime_ns))
    for words in [*uses(result, target, tmp_path), ["apply", result, companion, "--in-place"]]:
        assert "t.tif: has other pixels" in refused(*words)
        cli(*words, "--force")
    loaded = rs_covgmm.load(result)
    for use in (loaded.resample, loaded.displacement, lambda: loaded.write(tmp_path / "again")):
        with pytest.raises(rs_covgmm.CovgmmError, match="other pixels"):
            use()
    assert loaded.resample(force=True).shape == (3, 400, 400)


def test_the_same_pixels_saved_again_are_no_change(pair, tmp_path):
    reference, target, result = pair
    for path in (reference, target):
        rewrite(path, path, compress="lzw")
    for words in uses(result, target, tmp_path):
        assert "Warning" not in cli(*words)


def test_a_target_that_has_moved_to_another_folder_is_still_known(pair, tmp_path):
    _, target, result = pair
    (tmp_path / "new").mkdir()
    moved = target.rename(tmp_path / "new/t.tif")
    cli("apply", result, moved, "--out", tmp_path / "a")
    rewrite(moved, moved, read(moved)[:, ::-1])
    assert "other pixels" in refused("apply", result, moved, "--out", tmp_path / "b")


@pytest.mark.parametrize("change", ["pixels", "georeferencing"])
def test_a_changed_reference_stops_what_reads_it_again(pair, tmp_path, change):
    reference, target, result = pair
    shifted = {"pixels": np.roll(read(reference), 2, axis=2), "transform": GROUND * Affine.translation(2, 0)}
    rewrite(reference, reference, **dict([list(shifted.items())[change != "pixels"]]))
    applying, *others = uses(result, target, tmp_path)
    cli(*applying)
    for words in others:
        assert "the reference" in (line := refused(*words)) and change in line


def test_changed_control_points_are_noticed(scenes, tmp_path):
    target = rewrite(scenes.optical, tmp_path / "t.tif", **control_points(OPTICAL))
    said = cli("register", scenes.reference, target, "--out", tmp_path / "out")
    program_name, *words = shlex.split(said.split("To map")[1])
    assert program_name == "rs-covgmm" and "Wrote" in cli(*words)
    rewrite(scenes.optical, target, **control_points(Pose(OPTICAL.shape, (73, 72))))
    assert "georeferencing has changed" in refused("apply", tmp_path / "out/t.json", target, "--in-place")


def test_a_sample_of_a_large_raster_is_spread_over_every_band(scenes, tmp_path):
    pixels = read(scenes.optical).repeat(5, axis=1).repeat(5, axis=2)
    target = rewrite(scenes.optical, tmp_path / "t.tif", pixels)
    register(target, target, tmp_path / "out", "--model", "translation")
    pixels[2, 640:] += 1
    rewrite(target, target, pixels)
    assert "other pixels" in refused("apply", tmp_path / "out/t.json", target, "--out", tmp_path / "a")


def test_an_earlier_format_is_checked_on_its_files_size_and_time(pair, tmp_path):
    _, target, result = pair
    record = json.loads(result.read_text()) | {"format_version": 3}
    del record["valid"], record["target"]["pixels"]
    result.write_text(json.dumps(record))
    cli("apply", result, target, "--out", tmp_path / "a")
    os.utime(target, (0, 0))
    assert "was modified" in refused("apply", result, target, "--out", tmp_path / "b")


@pytest.fixture(scope="module")
def seam(tmp_path_factory):
    """The last 80 of its 500 columns lie 20 px off."""
    home = tmp_path_factory.mktemp("seam")
    reference, target = partly_displaced(home, lambda x: 20.0 * (x > 440))
    return target, register(reference, target, home / "out"), home / "out/b.json"


@pytest.mark.parametrize("flags", ["", "--format gtiff", "--format cog", "--resample cubic --grid own"])
@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_a_part_that_lies_far_off_is_left_empty(seam, tmp_path, flags, dtype):
    target, record, result = seam
    assert 0.7 < record["valid"]["share"] < 0.84
    companion = rewrite(target, tmp_path / "c.tif", read(target).astype(dtype))
    for out, force in ((tmp_path / "kept", []), (tmp_path / "forced", ["--force"])):
        cli("apply", result, companion, *flags.split(), *force, "--out", out)
        (written,) = out.iterdir()
        has_data = with_data(written)[2:-2]
        assert has_data[:, 2:340].all()
        assert has_data[:, 421:-2].all() if force else not has_data[:, 421:].any()
        if "resample" not in flags:
            np.testing.assert_array_equal(read(written)[..., :340], read(companion)[..., :340])


def test_every_other_writer_keeps_to_what_is_valid(seam, tmp_path):
    target, _, result = seam
    assert not with_data(result.with_suffix(".vrt"))[:, 420:].any()
    program("gdalwarp", "-q", "-dstalpha", result.with_suffix(".vrt"), tmp_path / "shown.tif")
    assert not read(tmp_path / "shown.tif")[-1, :, 421:].any()
    lazy = rs_covgmm.load(result).resample().to_numpy()
    assert np.isnan(lazy[:, :, 441:]).all() and np.isfinite(lazy[:, 22:318, 22:360]).all()
    (valid,) = geopandas.read_file(result.with_suffix(".gpkg"), layer="valid").geometry
    assert (~GROUND * valid.bounds[2:])[0] == pytest.approx(410, abs=30)

    original = copy(target, tmp_path / "c.tif")
    assert "holds for only" in refused("apply", result, original, "--in-place")
    assert transform_of(original) == transform_of(target)
    for column, status in ((200, 0), (480, 1)):
        geopandas.GeoSeries([shapely.Point(GROUND * (column, 99))], crs=CRS).to_file(tmp_path / f"{column}.gpkg")
        cli("apply", result, tmp_path / f"{column}.gpkg", "--out", tmp_path / "moved", status=status)
    assert files_in(tmp_path / "moved") == ["200.gpkg"]


def test_a_part_that_lies_a_little_off_widens_the_bound_and_moves_no_original(tmp_path):
    reference, target = partly_displaced(tmp_path, lambda x: 1.5 * (x > 380))
    record = register(reference, target, tmp_path / "out")
    assert record["valid"]["share"] == 1
    assert 1.4 < record["accuracy"]["uncertainty_px"] < 2
    assert "in doubt" in refused("apply", tmp_path / "out/b.json", target, "--in-place")


def test_ground_that_may_move_is_all_valid(tmp_path):
    reference, target = partly_displaced(tmp_path, lambda x: 6.0 * (x > 380))
    geopandas.GeoSeries([shapely.box(*GROUND * (0, 640), *GROUND * (340, 0))], crs=CRS).to_file(tmp_path / "rock.gpkg")
    record = register(reference, target, tmp_path / "out", "--stable", tmp_path / "rock.gpkg")
    assert (record["valid"]["share"], record["valid"]["doubt"]) == (1, None)
    cli("apply", tmp_path / "out/b.json", target, "--in-place")


def test_a_result_for_a_site_gives_that_site_alone(tmp_path):
    pose = Pose((620, 620), (10, 10), (4, -3))
    reference = write_scene(tmp_path / "a.tif", camera(size=640), Pose((640, 640)), 0)
    target = write_scene(tmp_path / "b.tif", camera(size=640), pose, 1)
    site = ",".join(map(str, (*GROUND * (590, 620), *GROUND * (620, 590))))
    record = register(reference, target, tmp_path / "out", "--site", site)
    side = len(read(tmp_path / "out/b.vrt")[0])
    assert record["valid"]["share"] == pytest.approx((side / 620) ** 2, abs=0.01) and side < 310
    np.testing.assert_array_equal(read(tmp_path / "out/b.vrt"), read(target)[:, -side:, -side:])
    assert transform_of(tmp_path / "out/b.vrt") * (side, side) == pytest.approx(GROUND * (634, 627), abs=0.5)
    assert "holds for only" in refused("apply", tmp_path / "out/b.json", target, "--in-place")


def test_a_chips_result_is_not_handed_to_the_scene_round_it(scenes, tmp_path):
    chip = rewrite(scenes.sar, tmp_path / "chip.tif", read(scenes.sar)[:, :160, :160])
    register(scenes.reference, chip, tmp_path / "out")
    cli("apply", tmp_path / "out/chip.json", scenes.sar, "--out", tmp_path)
    has_data = with_data(tmp_path / "sar.vrt")
    assert has_data[:160, :160].all() and not has_data[180:].any() and not has_data[:, 180:].any()


def test_a_bent_result_comes_with_a_raster_that_gdals_default_warp_shows_rightly(scenes, bent, tmp_path):
    assert (bent / "bent.resampled.tif").exists()
    cli("apply", bent / "bent.json", own_places(scenes.bent, tmp_path / "places.tif"), "--out", tmp_path / "out")
    program("gdalwarp", "-q", tmp_path / "out/places.resampled.tif", tmp_path / "shown.tif")
    assert np.nanquantile(misplacement(tmp_path / "shown.tif", BENT), 0.9) < 0.15


def test_a_spline_that_nobody_asked_for_hides_no_motion(tmp_path):
    reference = write_scene(tmp_path / "a.tif", camera(size=640), Pose((640, 640)), 0)
    target = write_scene(tmp_path / "b.tif", camera(size=640), Pose((560, 560), (40, 40), waves=12), 1)
    assert register(reference, target, tmp_path / "out")["model"]["kind"] == "nonrigid"
    cli("refit", tmp_path / "out/b.gpkg", "--out", tmp_path / "again", "--no-report")
    for folder in ("out", "again"):
        assert "--stable" in refused("displacement", tmp_path / folder / "b.json", "--out", tmp_path)


def test_points_in_degrees_cannot_put_a_rejected_scene_far_away(rejected, tmp_path):
    rows = [f"{column},{row},{15 + column / 1e4},{45 - row / 1e4}" for column, row in ((9, 9), (99, 9), (9, 99))]
    (tmp_path / "mine.csv").write_text("\n".join(["target_col,target_row,x,y", *rows]))
    words = "refit", rejected / "unrelated.gpkg", "--points", tmp_path / "mine.csv", "--out", tmp_path
    assert "degrees" in refused(*words)


def cube_of(scenes, shifts):
    """Dates of one band, which lie so many (rows, columns) off the first."""
    band, centres = read(scenes.optical)[0].astype("float32"), np.arange(256) + 0.5
    x, y = OPTICAL.stated * (centres, centres)
    dates = np.datetime64("2024-01-01", "ns") + np.arange(len(shifts)) * np.timedelta64(9, "D")
    pixels = [ndimage.shift(band, shift, order=3, mode="nearest") for shift in shifts]
    return xarray.DataArray(pixels, {"time": dates, "y": y, "x": x}, name="red", attrs={"crs": CRS})


@pytest.mark.parametrize("shifts", [[(0, 0), (3, -2), (-4, 1)], [(0, 0), (0, 0), (0.5, 0)], [(0, 0), (0, 0), (0, 70)]])
def test_dates_that_lie_apart_each_get_their_own_correction_unasked(scenes, shifts):
    layers = rs_covgmm.register(scenes.reference, cube_of(scenes, shifts).chunk(time=1)).to_dict()["layers"]
    found = [(each["north_m"] - layers[0]["north_m"], layers[0]["east_m"] - each["east_m"]) for each in layers]
    assert np.divide(found, 10) == pytest.approx(np.array(shifts), abs=0.1)


def test_dates_that_lie_together_share_one_and_others_do_not_get_it(scenes):
    cube = cube_of(scenes, [(0, 0)] * 3)
    result = rs_covgmm.register(scenes.reference, cube[:2])
    assert result.registered and not result.to_dict()["layers"]
    assert result.resample(cube[:2]).shape == (2, 400, 400)
    with pytest.raises(rs_covgmm.CovgmmError, match="has the date 2024-01-19"):
        result.resample(cube)


def test_layers_apart_that_cannot_each_be_corrected_are_refused_for_that(scenes, registered, tmp_path):
    pixels = read(scenes.optical)
    pixels[2] = np.roll(pixels[2], 4, axis=0)
    target = rewrite(scenes.optical, tmp_path / "t.tif", pixels)
    record = register(scenes.reference, target, tmp_path, "--model", "nonrigid", status=3)
    assert record["reason"] == "layers_apart" and "band 3 by 4.0 px" in record["message"]
    assert "lie apart" in refused("apply", registered / "sar.json", target, "--out", tmp_path)
    assert register(scenes.reference, target, tmp_path / "b", "--target-band", 3)["target"]["bands"] == [3]


def test_a_band_that_is_turned_against_the_rest_is_resampled_and_not_shown_wrongly(scenes, tmp_path):
    poses = [OPTICAL, OPTICAL, Pose(OPTICAL.shape, OPTICAL.corner, (-3, 6), degrees=1.5)]
    bands = [read(write_scene(tmp_path / "one.tif", camera(), pose, 0))[1] for pose in poses]
    register(scenes.reference, rewrite(scenes.optical, tmp_path / "t.tif", np.array(bands)), tmp_path / "out")
    with rasterio.open(tmp_path / "out/t.vrt") as shown:
        assert shown.read_masks()[:, 50:-50, 50:-50].any(axis=(1, 2)).tolist() == [True, True, False]
    first, _, rotated = read(tmp_path / "out/t.resampled.tif")[:, 20:-20, 20:-20].astype(float)
    assert np.corrcoef(first.ravel(), rotated.ravel())[0, 1] > 0.97


def test_a_lazy_targets_displacement_computes_beside_a_dask_client(scenes):
    import rioxarray
    from distributed import Client

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=1, **local):
        result = rs_covgmm.register(scenes.reference, rioxarray.open_rasterio(scenes.optical, chunks=128))
        assert float(abs(result.displacement(step=16).east_m).compute().median()) < 1


def test_the_sar_scene_is_valid_everywhere(registered):
    valid = json.loads((registered / "sar.json").read_text())["valid"]
    assert (valid["share"], valid["doubt"]) == (1, None)
    assert shapely.Polygon(valid["outline"][0][0]).area == np.prod(SAR.shape) * 100


def test_a_namesake_that_shows_the_ground_elsewhere_is_no_companion(scenes, registered, tmp_path):
    moved = rewrite(scenes.sar, tmp_path / "v2/sar.tif", np.roll(read(scenes.sar), (3, 7), (1, 2)))
    assert "shows the ground 7.6 px from" in refused("apply", registered / "sar.json", moved, "--in-place")
    cli("apply", registered / "sar.json", rewrite(scenes.sar, moved, read(scenes.sar) // 2), "--in-place")


def test_a_band_that_is_turned_about_the_middle_is_noticed(scenes, tmp_path):
    poses = [Pose((320, 320), (40, 40), (3, 2), degrees=degrees) for degrees in (0, 2)]
    bands = [read(write_scene(tmp_path / "one.tif", camera(), pose, 0))[1] for pose in poses[::-1]]
    target = rewrite(tmp_path / "one.tif", tmp_path / "t.tif", np.array(bands[::-1]))
    assert len(register(scenes.reference, target, tmp_path / "out")["layers"]) == 2


def test_a_bent_copy_comes_with_a_map_too(scenes, bent, tmp_path):
    cli("apply", bent / "bent.json", scenes.bent, "--format", "gtiff", "--out", tmp_path)
    assert files_in(tmp_path) == ["bent.resampled.tif", "bent.tif"]
