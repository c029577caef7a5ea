import json
from pathlib import Path

import numpy as np
import pyogrio
import pytest
from skimage.io import imread

from rs_covgmm.formats.styles import GOOD, PLAIN
from rs_covgmm.simulate.scenes import GROUND, through
from tests.support import SAR, cli, in_qgis, program

LAYERS = ["matches", "vectors", "frames", "tiles", "footprint"]


def test_the_layers_hold_the_matches_where_they_belong(registered):
    matches, vectors, frames, tiles, footprint = (
        pyogrio.read_dataframe(registered / "sar.gpkg", layer=name) for name in LAYERS
    )
    used = matches[matches["use"]]
    claimed, found = used[["target_x", "target_y"]].to_numpy(), used.get_coordinates().to_numpy()
    true = through(GROUND, SAR.ground(through(~SAR.stated, claimed)))
    assert np.median(np.linalg.norm(found - true, axis=1)) < 4
    np.testing.assert_allclose(used[["shift_east_m", "shift_north_m"]], found - claimed, rtol=1e-3)
    np.testing.assert_array_equal(vectors.get_coordinates(), np.stack([claimed, found], axis=1).reshape(-1, 2))
    np.testing.assert_allclose(frames.centroid.get_coordinates(), matches.get_coordinates(), rtol=0, atol=1e-3)
    accuracy = json.loads((registered / "sar.json").read_text())["accuracy"]
    assert np.sqrt((used["residual_m"] ** 2).mean()) == pytest.approx(accuracy["rmse_m"], rel=1e-3)
    assert tiles["matches"].sum() == len(used) == accuracy["matches"]
    assert list(footprint["state"]) == ["before", "after"]
    assert matches.crs == "EPSG:32633"


def test_ogrinfo_reads_them_without_a_warning(registered, rejected):
    for path in (registered / "sar.gpkg", rejected / "unrelated.gpkg"):
        listed = program("ogrinfo", "-al", path)
        assert all(f"Layer name: {name}" in listed for name in LAYERS)


def share_in(picture, colour):
    return (np.abs(imread(picture)[..., :3].astype(int) - list(bytes.fromhex(colour[1:]))).max(axis=2) < 60).mean()


def test_qgis_picks_up_every_style_and_draws_it(registered, checkout):
    cli("batch", "pipelines/sar_archive.toml")
    sources = [f"{registered}/sar.gpkg|layername={name}" for name in LAYERS]
    sources.append(f"{checkout}/pipelines/out/sar/summary.gpkg|layername=scenes")
    legends = in_qgis(Path(__file__).with_name("draw_in_qgis.py"), checkout, *sources)
    assert legends == {
        "matches": ["under 1 px", "1 to 3 px", "over 3 px", "not used"],
        "vectors": ["shift"],
        "frames": ["frame"],
        "tiles": ["ok", "unmatched", "disagrees", "empty"],
        "footprint": ["before", "after"],
        "scenes": ["registered", "rejected", "failed", "pending"],
    }
    for name in legends:
        assert share_in(checkout / f"{name}.png", PLAIN if name in ("vectors", "frames") else GOOD) > 0.002
