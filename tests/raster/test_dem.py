import numpy as np
import pytest
import rasterio

from rs_covgmm import CovgmmError
from rs_covgmm.raster.dem import Dem
from rs_covgmm.raster.dem_folders import dem_files
from rs_covgmm.simulate.scenes import CRS, GROUND, through
from rs_covgmm.transforms.linear import Linear
from tests.support import copy, refused, rewrite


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


@pytest.mark.parametrize(
    ("unit", "crs", "metres"),
    [
        ("ft", CRS, 0.3048),
        ("US survey foot", CRS, 1200 / 3937),
        ("metres above the geoid", CRS, 1),
        ("", f"{CRS}+6360", 1200 / 3937),
        ("cubits", CRS, None),
        ("", "EPSG:2263", None),
    ],
)
def test_heights_are_in_the_unit_that_is_stated_and_never_guessed(scenes, tmp_path, unit, crs, metres):
    path = rewrite(scenes.reference, tmp_path / "dem.tif", np.full((1, 9, 9), 2000, "int16"), crs=crs)
    with rasterio.open(path, "r+") as dataset:
        dataset.units = (unit,)
    (tmp_path / "._dem.tif").write_bytes(b"\x00\x05\x16\x07")
    if metres is None:
        with pytest.raises(CovgmmError, match="set its band's unit"):
            Dem.open([tmp_path])
        return
    dem = Dem.open([tmp_path])
    assert dem.at(through(GROUND, np.array([[4.0, 4.0]])), None) == pytest.approx([2000 * metres])


@pytest.mark.parametrize("flag", ["--dem", "--target-mask"])
def test_a_dem_or_a_mask_past_the_limit_is_refused(scenes, tmp_path, flag):
    (tmp_path / "vast.vrt").write_text(
        f'<VRTDataset rasterXSize="400000" rasterYSize="400000"><SRS>{CRS}</SRS><GeoTransform>{GROUND.c}, 0.01, 0, '
        f'{GROUND.f}, 0, -0.01</GeoTransform><VRTRasterBand dataType="Byte" band="1"/></VRTDataset>'
    )
    line = refused("register", scenes.reference, scenes.optical, flag, tmp_path / "vast.vrt", "-o", tmp_path)
    assert "vast.vrt" in line and "over the limit" in line


@pytest.mark.parametrize(
    ("names", "heights"),
    [
        (["DEM/TDM1_DEM__30_N37W002_DEM.tif", "AUXFILES/TDM1_DEM__30_N37W002_AM2.tif"], 0),
        (["ALPSMLC30_N037W002_MSK.tif", "ALPSMLC30_N037W002_DSM.tif", "ALPSMLC30_N037W002_NEW.tif"], 1),
        (["survey_count.tif", "survey.tif"], 1),
        (["site_dsm.tif", "site_dtm.tif"], None),
        (["lidar.tif", "intensity.tif"], None),
    ],
)
def test_a_folder_gives_only_its_heights_or_names_the_candidates(scenes, tmp_path, names, heights):
    paths = [copy(scenes.sar, tmp_path / name) for name in names]
    if heights is None:
        with pytest.raises(CovgmmError, match=f"either {min(names)} or {max(names)}"):
            dem_files([tmp_path])
    else:
        assert dem_files([tmp_path]) == [str(paths[heights])]
