"""What matches well and is not the ground: the answer follows the ground, or is refused."""

import cv2
import geopandas
import numpy as np
import pytest
import shapely
from scipy import ndimage

import rs_covgmm
from rs_covgmm.simulate.scenes import CRS, GROUND
from tests.support import read, register, rewrite


@pytest.fixture(scope="module")
def ground(scenes):
    """With a mean of 0 and a variance of 1."""
    band = read(scenes.reference)[0].astype("float32")
    return (band - band.mean()) / band.std()


def frames(scenes, folder, one, other):
    return [
        rewrite(scenes.reference, folder / name, image[None].astype("float32"))
        for name, image in (("a.tif", one), ("b.tif", other))
    ]


def through_one_camera(ground, by, contrast):
    rng = np.random.default_rng(0)
    gain = rng.normal(1, 0.01, (300, 300))
    return [
        (1 + contrast * ground[20 + y :, 20 + x :][:300, :300]) * gain * rng.normal(1, 0.003, gain.shape)
        for x, y in ((0, 0), by)
    ]


@pytest.mark.parametrize("by", [(6, 4), (-3, 0)])
def test_a_cameras_pattern_over_faint_ground_is_refused(scenes, ground, tmp_path, by):
    record = register(*frames(scenes, tmp_path, *through_one_camera(ground, by, 0.005)), tmp_path, status=3)
    assert record["reason"] == "ambiguous" and "sensor's pattern" in record["message"]


@pytest.mark.parametrize(("by", "contrast"), [((0, 0), 0.01), ((6, 4), 0.2)])
def test_a_pattern_is_harmless_if_the_ground_lies_with_it_or_outweighs_it(scenes, ground, tmp_path, by, contrast):
    offset = register(*frames(scenes, tmp_path, *through_one_camera(ground, by, contrast)), tmp_path)["offset"]
    assert (offset["x_px"], offset["y_px"]) == pytest.approx(by, abs=0.1)


def test_two_copies_of_one_speckled_image_register(scenes, tmp_path):
    assert register(scenes.sar, rewrite(scenes.sar, tmp_path / "b.tif"), tmp_path)["offset"]["distance_px"] < 0.01


@pytest.mark.parametrize("fill", [-0.2, 7.5])
def test_the_edge_of_a_clip_is_no_ground_whatever_its_fill(scenes, ground, tmp_path, fill):
    rng, (rows, columns) = np.random.default_rng(0), np.indices((240, 240))
    inside = (np.abs(rows - 120) + np.abs(columns - 110) < 140) & (columns % 80 > 8)
    dates = (0.3 + 0.02 * (ground[y:, x:][:240, :240] + rng.normal(0, 0.7, inside.shape)) for x, y in ((8, 8), (11, 6)))
    offset = register(*frames(scenes, tmp_path, *(np.where(inside, each, fill) for each in dates)), tmp_path)["offset"]
    assert (offset["x_px"], offset["y_px"]) == pytest.approx((3, -2), abs=0.2)


def test_displacement_is_empty_where_a_shadow_leaves_only_the_pattern(scenes, ground, tmp_path):
    rng, (rows, columns) = np.random.default_rng(0), np.indices(ground.shape)
    moved = np.where(columns > 150, np.roll(ground, 4, axis=1), ground)
    light = 1 - 0.99 * ndimage.gaussian_filter(((columns > 220) & (rows > 200)).astype(float), 3)
    pattern = rng.normal(400, 12, ground.shape)
    seen = ((5000 + 500 * each) * light + pattern + rng.normal(0, 4, ground.shape) for each in (ground, moved))
    rock = shapely.box(*GROUND * (0, 400), *GROUND * (130, 0))
    geopandas.GeoSeries([rock], crs=CRS).to_file(tmp_path / "rock.gpkg")
    result = rs_covgmm.register(*frames(scenes, tmp_path, *seen), stable=tmp_path / "rock.gpkg")
    east = result.displacement(step=8).east_m.values / GROUND.a
    assert np.nanmedian(east[3:18, 24:46]) == pytest.approx(4, abs=0.1) and np.isfinite(east[3:18, 3:15]).all()
    assert np.isnan(east[30:47, 32:47]).mean() > 0.95


def test_a_refusal_names_stable_ground_that_is_too_narrow(scenes, tmp_path):
    road = shapely.LineString([GROUND * (0, 200), GROUND * (400, 210)]).buffer(3 * GROUND.a)
    geopandas.GeoSeries([road], crs=CRS).to_file(tmp_path / "road.gpkg")
    record = register(scenes.reference, scenes.optical, tmp_path, "--stable", tmp_path / "road.gpkg", status=3)
    assert "stable ground" in record["message"]


@pytest.mark.parametrize(("cover", "drift"), [(0.4, (5, -4)), (0.7, (13, 7)), (0.6, (-18, 3))])
def test_the_ground_is_followed_and_not_cloud_that_has_drifted(scenes, ground, tmp_path, cover, drift):
    rng = np.random.default_rng(0)
    depth, change = (
        sum(ndimage.gaussian_filter(rng.normal(size=ground.shape), size) * size**1.7 for size in (1.5, 4, 12))
        for _ in range(2)
    )
    depth, change = (depth - np.quantile(depth, 1 - cover)) / depth.std(), change / change.std()
    images = []
    for cloud in (depth, np.roll(depth + 0.2 * change, drift, (1, 0))):
        opacity = (3 * cloud + 0.5).clip(0, 1)
        seen = 1000 + 300 * (ground + rng.normal(0, 0.2, ground.shape)).clip(-3, 3)
        images.append(seen * (1 - opacity) + opacity * (3000 + 600 * cloud))
    assert register(*frames(scenes, tmp_path, *images), tmp_path)["offset"]["distance_px"] < 0.3


def large_frames_under_cloud(side, drift, size):
    """Half of each is under one cloud, in patches of about this size."""
    rng = np.random.default_rng(0)

    def field(size):
        values = cv2.GaussianBlur(rng.standard_normal((side, side), "float32"), (0, 0), size)
        return values / values.std()

    depth, ground = field(size) + 0.3 * field(4) + 0.15 * field(1.5), field(1.5) + field(5)
    for cloud in (depth, np.roll(depth, drift, (1, 0))):
        opacity = (3 * cloud + 0.5).clip(0, 1)
        yield (1000 + 100 * (ground + 0.5 * field(1))) * (1 - opacity) + opacity * (3000 + 600 * cloud)


def test_nor_is_it_followed_in_a_scene_that_is_searched_coarsely(scenes, tmp_path):
    result = rs_covgmm.register(*frames(scenes, tmp_path, *large_frames_under_cloud(4200, (-20, 9), 50)))
    assert result.offset.ce90_px < 0.3


def test_drifting_cloud_with_gaps_too_small_for_the_overviews_is_refused(scenes, tmp_path):
    result = rs_covgmm.register(*frames(scenes, tmp_path, *large_frames_under_cloud(4200, (14, 6), 14)))
    assert result.reason == "ambiguous" and "cloud that has drifted" in result.message


def test_a_line_scanners_stripes_over_faint_ground_are_refused(scenes, ground, tmp_path):
    rng = np.random.default_rng(0)
    gain = rng.normal(1, 0.04, 300)
    images = [
        (1 + 0.01 * ground[20 + y :, 20 + x :][:300, :300]) * gain * rng.normal(1, 0.003, (300, 300))
        for x, y in ((0, 0), (3, -6))
    ]
    assert register(*frames(scenes, tmp_path, *images), tmp_path, status=3)["reason"] == "ambiguous"
