"""Scenes so large that each tile is matched in a part, and over a network only a sample of the tiles."""

import cv2
import numpy as np
import pytest
import rasterio

from rs_covgmm.simulate.scenes import CRS, GROUND
from tests.support import register

SIDE, SHIFT = 5100, (7, -5)


@pytest.fixture(scope="module")
def ground():
    noise = np.random.default_rng(0).standard_normal((SIDE // 4 + 16,) * 2, "float32")
    return cv2.resize(120 + 25 * noise, None, fx=4, fy=4, interpolation=cv2.INTER_CUBIC).clip(1, 255).astype("uint8")


def serve(path, pixels):
    path.parent.mkdir(exist_ok=True)
    layout = {"width": SIDE, "height": SIDE, "count": 1, "dtype": "uint8", "compress": "none"}
    with rasterio.open(path, "w", "COG", crs=CRS, transform=GROUND, **layout) as sink:
        sink.write(pixels, 1)


def cut(ground, x=0, y=0):
    return ground[20 + y :, 20 + x :][:SIDE, :SIDE].copy()


def test_a_sample_of_a_remote_scene_gives_what_every_tile_does(ground, served, tmp_path):
    serve(tmp_path / "served/a.tif", cut(ground)), serve(tmp_path / "served/b.tif", cut(ground, *SHIFT))
    pair = f"http://{served}/a.tif", f"http://{served}/b.tif"
    sample, whole = register(*pair, tmp_path / "sample"), register(*pair, tmp_path / "whole", "--every-tile")
    assert (len(sample["tiles"]), len(whole["tiles"])) == (40, 100)
    bounds = {(tile["row"], tile["column"]): tile["bounds"] for tile in whole["tiles"]}
    assert all(tile["bounds"] == bounds[tile["row"], tile["column"]] for tile in sample["tiles"])
    for record in (sample, whole):
        assert (record["offset"]["x_px"], record["offset"]["y_px"]) == pytest.approx(SHIFT, abs=0.02)
        assert record["valid"]["share"] == 1


@pytest.mark.parametrize(("strip", "off"), [(np.s_[:, 2100:2700], 8), (np.s_[4500:], 18)])
def test_a_strip_that_lies_off_the_rest_is_still_found(ground, served, tmp_path, strip, off):
    torn = cut(ground, *SHIFT)
    torn[strip] = cut(ground, SHIFT[0] + off, SHIFT[1])[strip]
    serve(tmp_path / "served/a.tif", cut(ground)), serve(tmp_path / "served/b.tif", torn)
    record = register(f"http://{served}/a.tif", f"http://{served}/b.tif", tmp_path)
    assert 0.7 < record["valid"]["share"] < 0.9
