"""``register``, ``refit`` and a job choose a model in one way, whatever the number of workers."""

import json

import pytest
from rasterio.transform import Affine

from rs_covgmm.simulate.scenes import Pose, write_scene
from tests.support import camera, cli, register, rewrite, sar, transform_of


def test_a_job_and_a_refit_answer_as_register_does(scenes, archive, tmp_path):
    target = write_scene(tmp_path / "bent.tif", camera(), Pose((320, 320), (40, 40), waves=8), 0)
    archive.add("bent.tif", target), archive.run()
    in_job = json.loads((archive.home / "out/bent.json").read_text())
    alone = register(scenes.reference, target, tmp_path / "alone")
    again = json.loads(cli("refit", tmp_path / "alone/bent.gpkg", "--out", tmp_path / "again", "--json"))
    assert alone["model"]["kind"] == in_job["model"]["kind"] == again["model"]["kind"] == "nonrigid"
    assert in_job["accuracy"] == alone["accuracy"]
    assert again["accuracy"]["uncertainty_px"] == pytest.approx(alone["accuracy"]["uncertainty_px"], rel=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_an_aligned_picture_is_not_tilted(tmp_path, seed):
    pose, plain = Pose((224, 224), (30 + 60 * seed, 90)), {"crs": None, "transform": None}
    reference = write_scene(tmp_path / "a.tif", camera(), pose, 0, **plain)
    record = register(reference, write_scene(tmp_path / "b.tif", sar(), pose, seed, **plain), tmp_path)
    assert (record["model"]["kind"], record["offset"]["significant"]) == ("translation", False)


def test_the_bound_allows_metres_for_roofs_only_where_pixels_resolve_them(scenes, tmp_path):
    def registered(target, pixel_m):
        paths = [
            rewrite(path, tmp_path / f"{pixel_m}{path.name}", transform=finer_of(path, pixel_m))
            for path in (scenes.reference, target)
        ]
        return register(*paths, tmp_path)["accuracy"]

    def finer_of(path, pixel_m):
        own = transform_of(scenes.reference)
        return own * Affine.scale(pixel_m / own.a) * ~own * transform_of(path)

    fine, coarse, alike = registered(scenes.sar, 0.5), registered(scenes.sar, 10), registered(scenes.optical, 0.5)
    assert 7 < fine["budget"]["relief"] < fine["uncertainty_m"] < 9
    assert coarse["budget"]["relief"] < 3 and alike["budget"]["relief"] == 0
