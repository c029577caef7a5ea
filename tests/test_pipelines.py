"""The job files and recipes in pipelines/, on example_scenes/."""

import json
import os
import socket
import subprocess
from pathlib import Path

import numpy as np
import pandas
import pystac
import pytest
import rasterio
import yaml

from tests.support import ON_PATH, ROOT, cli, copy, placed, read, register, reproject, rms_px, transform_of

TRUTH = json.loads((ROOT / "example_scenes/truth.json").read_text())["scenes"]


def error_px(path, name):
    return rms_px(placed(path, np.array(TRUTH[name]["pixels"])), TRUTH[name]["true"])


def test_every_job_file_is_tested_here():
    assert sorted(path.stem for path in ROOT.glob("pipelines/*.toml")) == [
        "block",
        "bucket",
        "joint_series",
        "optical_series",
        "pairs",
        "sar_archive",
        "stac",
    ]


def test_sar_archive(checkout):
    assert "2 scenes: 2 registered" in cli("batch", "pipelines/sar_archive.toml")
    for name in (f"{year}/sar_{polarisation}" for year in (2024, 2025) for polarisation in ("vv", "vh")):
        assert error_px(f"pipelines/out/sar/{name}.vrt", f"archive/{name}.tif") < 0.2


def test_optical_series(checkout):
    cli("batch", "pipelines/optical_series.toml")
    reference = read("example_scenes/reference.tif")[0, 150:500, 150:500]
    for path in (f"pipelines/out/optical/{year}-06-15.tif" for year in (2024, 2025)):
        assert transform_of(path) == transform_of("example_scenes/reference.tif")
        assert np.median(np.abs(read(path)[0, 150:500, 150:500].astype(int) - reference)) <= 2


@pytest.mark.slow
def test_joint_series(checkout):
    assert "4 scenes: 4 registered" in cli("batch", "pipelines/joint_series.toml")
    for name in ("archive/2024/sar_vv", "optical/2025-06-15"):
        assert error_px(f"pipelines/out/joint/{name}.vrt", f"{name}.tif") < 0.25


def test_pairs(checkout):
    cli("batch", "pipelines/pairs.toml")
    rows = pandas.read_csv("pipelines/out/pairs/summary.csv").sort_values("scene")
    assert rows.alignment.tolist() == ["aligned", "misaligned"] * 2
    assert read("pipelines/out/pairs/1.png").shape == read("example_scenes/pictures/sar/1.png").shape


def test_block(checkout):
    cli("batch", "pipelines/block.toml")
    mosaic = copy(Path("pipelines/out/block/mosaic.vrt"), Path("pipelines/out/block/again.vrt"))
    assert read(mosaic).shape[2] > 500
    assert register("example_scenes/reference.tif", mosaic, "out")["offset"]["distance_px"] < 0.5


def test_the_scheduled_container_runs_the_job_in_a_bucket(checkout, store):
    for path in (Path("example_scenes/reference.tif"), *Path("example_scenes/archive").rglob("*.tif")):
        store.put(path.relative_to("example_scenes").as_posix(), path)
    Path("job.toml").write_text(Path("pipelines/bucket.toml").read_text().replace("example-bucket", store.name))
    pod = yaml.safe_load(Path("pipelines/cronjob.yaml").read_text())["spec"]["jobTemplate"]["spec"]["template"]
    words = [word.replace("/job/", "") for word in pod["spec"]["containers"][0]["command"]]
    subprocess.run(words, env=os.environ | {"PATH": ON_PATH["PATH"]}, check=True)
    assert error_px(store.fetch("aligned/2025/sar_vh.tif", checkout), "archive/2025/sar_vh.tif") < 0.2


def test_stac(checkout):
    cli("batch", "pipelines/stac.toml")
    items = list(pystac.Catalog.from_file("pipelines/out/stac/catalog.json").get_items())
    assert [item.id for item in items] == ["sar-2024", "sar-2025"]
    for item in items:
        for name, asset in item.assets.items():
            assert error_px(asset.get_absolute_href(), f"archive/{item.datetime.year}/sar_{name}.tif") < 0.2
            with rasterio.open(asset.get_absolute_href()) as dataset:
                assert asset.extra_fields["proj:transform"] == pytest.approx(dataset.transform[:6])
                assert asset.extra_fields["proj:bbox"] == pytest.approx(dataset.bounds)
        assert item.properties["proj:transform"] == item.assets["vv"].extra_fields["proj:transform"]
        middle = reproject(np.reshape(item.bbox, (2, 2)).mean(axis=0, keepdims=True), 4326, 32633)
        assert rms_px(middle, np.mean(TRUTH[f"archive/{item.datetime.year}/sar_vv.tif"]["true"], axis=0)) < 0.5


def test_a_broken_stac_item_fails_alone(checkout):
    (checkout / "example_scenes/stac/sar-2024/sar-2024.json").write_text("{")
    assert "1 registered, 1 failed" in cli("batch", "pipelines/stac.toml", status=1)


@pytest.mark.slow
def test_the_cluster_recipe(checkout):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        place = {"HOST": "not an address", "PORT": str(free.getsockname()[1])}
    words = ["pipelines/cluster.sh", "pipelines/sar_archive.toml"]
    assert "2 registered" in subprocess.check_output(words, env=ON_PATH | place, text=True, timeout=300)


@pytest.mark.slow
def test_the_cron_line_speaks_only_when_a_scene_has_failed(checkout):
    line = (checkout / "pipelines/crontab").read_text().splitlines()[-1].split(maxsplit=5)[5]
    line = line.replace("/opt/rs-covgmm/bin/", "").replace("/srv/imagery", "example_scenes")
    Path("example_scenes/job.toml").write_text('reference = "reference.tif"\ntargets = "optical/2024*"\nout = "out"')
    assert subprocess.check_output(line, shell=True, env=ON_PATH) == b""
    Path("example_scenes/optical/2024-bad.tif").touch()
    assert b"2024-bad.tif" in subprocess.check_output(line, shell=True, env=ON_PATH)
