"""Images of Mars and the Moon."""

import json

import numpy as np
import pyogrio
import pyproj
import pytest
from rasterio.transform import Affine

from rs_covgmm.simulate.scenes import GROUND
from tests.support import OPTICAL, cli, refused, rewrite, transform_of

NORTHWARD = Affine.translation(0, -5_000_000)  # the simulator's ground is then at the equator
MOON_DEGREES = Affine.scale(1 / 30_323) * NORTHWARD
BODIES = {
    "mars": ("+proj=eqc +lon_0=180 +R=3396190 +units=m", NORTHWARD),
    "mars by its code": ("IAU_2015:49910", NORTHWARD),
    "moon in degrees": ("IAU_2015:30100", MOON_DEGREES),
}


def moved(source, path, body):
    crs, change = BODIES[body]
    return rewrite(source, path, crs=crs, transform=change * transform_of(source))


@pytest.mark.parametrize("body", BODIES)
def test_register_reports_and_a_job_pairs(scenes, archive, body):
    for name in ("a", "b"):
        moved(scenes.reference, archive.home / f"references/{name}.tif", body)
    target = moved(scenes.optical, archive.home / "archive/target.tif", body)
    record = json.loads(cli("register", archive.home / "references/a.tif", target, "-o", archive.home, "--json"))
    assert record["offset"]["distance_m"] == pytest.approx(112.5, abs=1)
    assert "latitude" in (archive.home / "target.html").read_text()
    archive.write(reference='"references"')
    assert archive.run()["target.tif"]["distance_m"] == pytest.approx(112.5, abs=1)
    summary = pyogrio.read_dataframe(archive.home / "out/summary.gpkg", layer="scenes")
    assert summary.crs.ellipsoid.semi_major_metre == pyproj.CRS(BODIES[body][0]).ellipsoid.semi_major_metre
    corner = BODIES[body][1] * GROUND * tuple(np.add(OPTICAL.corner, OPTICAL.shift))
    assert summary.to_crs(BODIES[body][0]).total_bounds[[0, 3]] == pytest.approx(corner, rel=1e-3)


def test_a_joint_job_on_mars(scenes, archive):
    for name, source in (("2020-01-01", scenes.reference), ("2020-02-01", scenes.optical)):
        moved(source, archive.home / f"archive/{name}.tif", "mars")
    archive.job.write_text('targets = "archive"\nout = "out"\njoint = true')
    assert sum(each["distance_m"] for each in archive.run().values()) == pytest.approx(112.5, abs=1)


def test_images_of_two_bodies_are_refused(scenes, tmp_path):
    target = moved(scenes.optical, tmp_path / "a.tif", "mars")
    assert "another planet or moon" in refused("register", scenes.reference, target, "-o", tmp_path)
