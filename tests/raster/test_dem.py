import numpy as np
import pytest

from rs_covgmm.gmm.linear import Linear
from rs_covgmm.raster.dem import Dem
from rs_covgmm.simulate.scenes import CRS, GROUND, through
from tests.support import rewrite


def slope(pixels):
    return 0.25 * pixels[..., 0] + 0.5 * pixels[..., 1]


@pytest.fixture(scope="module")
def dem(scenes, tmp_path_factory):
    heights = slope(np.dstack(np.indices((700, 4500), "float32")[::-1] + 0.5))
    path = tmp_path_factory.mktemp("dem") / "dem.tif"
    return Dem.open([rewrite(scenes.reference, path, heights[None], transform=GROUND)])


@pytest.mark.parametrize(("corner", "step"), [((470, 480), 1), ((400, 400), 3), ((30, 20), 9)])
def test_patches_have_no_seam_between_blocks(dem, corner, step):
    to_pixels = Linear.scaling(step, corner)
    patch = dem.sample(lambda places: through(GROUND, to_pixels(places)), (70, 70), CRS)
    np.testing.assert_allclose(patch, slope(corner + step * np.dstack(np.indices((70, 70))[::-1] + 0.5)), atol=0.1)


def test_neighbourhoods_hold_every_point_once_and_are_compact(dem):
    pixels = np.random.default_rng(0).uniform(1, (4499, 699), (200, 2))
    groups = dem.neighbourhoods(np.vstack([through(GROUND, pixels), [np.nan, np.nan]]), CRS)
    assert sorted(np.concatenate(groups)) == list(range(201))
    assert max(np.ptp(pixels[rows[rows < 200], 0]) for rows in groups) < 2048
    assert dem.neighbourhoods(np.empty((0, 2)), CRS) == []
