"""What a GIS does to an output by merely opening it is no edit; anything else is."""

import pytest
import rasterio

from rs_covgmm.batch.build.checksums import checksum_of
from tests.support import SAR, cli, control_points, read, rewrite, rpcs


@pytest.mark.parametrize("form", [{}, control_points(SAR), rpcs(SAR), {"nodata": 0}, "mask"], ids=range(5))
def test_statistics_leave_a_vrts_checksum_and_a_new_scale_changes_it(scenes, registered, tmp_path, form):
    target = rewrite(scenes.sar, tmp_path / "sar.tif", **({} if form == "mask" else form))
    if form == "mask":
        with rasterio.open(target, "r+") as dataset:
            dataset.write_mask(read(target)[0] > 9)
    cli("apply", registered / "sar.json", target, "--out", tmp_path / "out", "--force")
    written = checksum_of(view := tmp_path / "out/sar.vrt"), view.read_bytes()
    with rasterio.open(view) as dataset:
        dataset.stats()
    assert checksum_of(view) == written[0] and view.read_bytes() != written[1]
    with rasterio.open(view, "r+") as dataset:
        dataset.scales = [2]
    assert checksum_of(view) != written[0]
