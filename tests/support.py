"""Simulated files with known truth, and ways to run the command line on them."""

import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
import rasterio
from pyproj import Transformer
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC
from rasterio.transform import GCPTransformer, RPCTransformer
from typer.testing import CliRunner

from rs_covgmm.cli import app
from rs_covgmm.simulate.landscape import Landscape, photograph, radar
from rs_covgmm.simulate.scenes import CRS, GROUND, Pose, through, write_picture, write_scene

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "rs_covgmm"]
ON_PATH = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}

SAR = Pose((320, 320), (40, 40), (11.3, -7.6), degrees=0.8)
OPTICAL = Pose((256, 256), (72, 72), (-6.4, 9.25))
BENT = Pose((320, 320), (40, 40), (5, -4), waves=3)


@cache
def landscape(seed=1, size=420):
    return Landscape.generate(size, seed)


@cache
def camera(date=0, seed=1, size=420):
    return partial(photograph, landscape(seed, size).reflectance(date, cloud=0))


@cache
def sar(seed=1, size=420):
    return partial(radar, landscape(seed, size).backscatter(1))


@dataclass(frozen=True)
class Scenes:
    reference: Path
    sar: Path
    optical: Path
    bent: Path
    unrelated: Path

    @classmethod
    def write(cls, folder):
        return cls(
            write_scene(folder / "reference.tif", camera(), Pose((400, 400)), 0),
            write_scene(folder / "sar.tif", sar(), SAR, 1),
            write_scene(folder / "optical.tif", camera(), OPTICAL, 2),
            write_scene(folder / "bent.tif", camera(), BENT, 3),
            write_scene(folder / "unrelated.tif", sar(seed=2), Pose((200, 200), (100, 100)), 4),
        )


def partly_displaced(folder, displacement):
    """A pair whose target is right, but for a displacement southwards that depends on how far east it is."""

    def sensor(places, rng):
        return camera(size=640)(places + displacement(places[..., :1]) * (0, 1), rng)

    reference = write_scene(folder / "a.tif", camera(size=640), Pose((640, 640)), 0)
    return reference, write_scene(folder / "b.tif", sensor, Pose((300, 500), (20, 20)), 1)


def picture_pair(reference, target, shift, seed):
    """Two plain pictures of one size, optical and SAR. The second shows ground that lies ``shift`` further on."""
    corner, rng = np.array([20 + 90 * seed, 130]), np.random.default_rng(seed)
    places = np.stack(np.meshgrid(*[np.arange(160) + 0.5] * 2), axis=-1) + corner
    write_picture(reference, camera()(places, rng)[:3])
    write_picture(target, sar()(places + shift, rng))


def cli(*words, status=0):
    """Run a command in this process, check its exit status, and return what it printed."""
    run = CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)
    assert run.exit_code == status, run.output
    return run.output


def refused(*words, status=1):
    """The one line with which a command fails."""
    (line,) = cli(*words, status=status).splitlines()
    assert line.startswith("rs-covgmm: ")
    assert "unexpected" not in line
    return line


def register(reference, target, out, *flags, status=0):
    """What STEM.json holds."""
    return json.loads(cli("register", reference, target, "--out", out, "--json", "--no-report", *flags, status=status))


def start(*words, **options):
    """Start a command as a process of its own."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*COMMAND, *map(str, words)], **pipes | options)


def wait_for(condition, seconds=120):
    end = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < end, "it never happened"
        time.sleep(0.02)
    return found


def missing(what):
    """Skip a test that needs a program which is not installed; or fail it, where every test has to run."""
    (pytest.fail if os.environ.get("RS_COVGMM_TEST_EVERYTHING") else pytest.skip)(f"{what} is not installed")


def program(name, *words):
    """What one of the system's programs prints. It must not warn. Skips the test where it is not installed."""
    if not shutil.which(name):
        missing(name)
    run = subprocess.run([name, *map(str, words)], capture_output=True, text=True, check=False)
    assert (run.returncode, run.stderr) == (0, "")
    return run.stdout


def in_qgis(script, home, *words):
    """The JSON that a script prints in QGIS's own Python. Skips the test where that is not installed."""
    python = "/usr/bin/python3"
    if not Path(python).exists() or subprocess.run([python, "-c", "import qgis"], stderr=-3, check=False).returncode:
        missing("QGIS")
    environment = os.environ | {"QT_QPA_PLATFORM": "offscreen", "HOME": str(home)}
    return json.loads(subprocess.check_output([python, script, home, *words], env=environment).splitlines()[-1])


def read(path):
    with rasterio.open(path) as dataset:
        return dataset.read()


def transform_of(path):
    with rasterio.open(path) as dataset:
        return dataset.transform


def rewrite(source, path, pixels=None, **changes):
    """A copy of a raster with other pixels or another profile. A change to None drops that key."""
    with rasterio.open(source) as dataset:
        pixels = dataset.read() if pixels is None else pixels
        profile = {"driver": "GTiff", "crs": dataset.crs, "transform": dataset.transform, "dtype": pixels.dtype}
    profile = {key: value for key, value in (profile | changes).items() if value is not None}
    count, height, width = pixels.shape
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(path, "w", count=count, height=height, width=width, **profile) as sink:
        sink.write(pixels)
    return path


def copy(source, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    return Path(shutil.copyfile(source, path))


def reproject(points, source, destination):
    return np.column_stack(Transformer.from_crs(source, destination, always_xy=True).transform(*points.T))


def placed(path, pixels, crs=CRS, height=0):
    """Where GDAL puts a raster's pixels, by none of the project's own code."""
    with rasterio.open(path) as dataset:
        if not dataset.transform.is_identity:
            return reproject(through(dataset.transform, pixels), dataset.crs, crs)
        gcps, own = dataset.gcps
        with GCPTransformer(gcps, tps=True) if gcps else RPCTransformer(dataset.rpcs) as transformer:
            points = transformer.xy(pixels[:, 1], pixels[:, 0], zs=height, offset="ul")
    return reproject(np.column_stack(points), own or "EPSG:4326", crs)


def rms_px(points, true):
    return float(np.sqrt(((points - true) ** 2).sum(axis=1).mean())) / GROUND.a


def error_px(path, pose, **options):
    """How far a raster with a pose's pixels lies from the truth."""
    pixels, true = pose.check_points()
    return rms_px(placed(path, pixels, **options), true)


def control_points(pose):
    """The arguments that place a scene, as its pose claims, by control points in degrees."""
    pixels = np.stack(np.meshgrid(*(np.linspace(0, side, 6) for side in pose.shape[::-1])), axis=-1).reshape(-1, 2)
    degrees = reproject(through(pose.stated, pixels), CRS, "EPSG:4326")
    gcps = [GroundControlPoint(row, column, x, y, 120) for (column, row), (x, y) in zip(pixels, degrees, strict=True)]
    return {"gcps": gcps, "crs": "EPSG:4326", "transform": None}


def rpcs(pose, parallax=0.02):
    """Likewise by RPCs, which hold at a height of 300 m. Each metre above that moves a point ``parallax`` pixels."""
    pixels, _ = pose.check_points()
    degrees = reproject(through(pose.stated, pixels), CRS, "EPSG:4326")
    middle = degrees.mean(axis=0)
    lon, lat = ((degrees - middle) / 0.1).T
    terms = np.column_stack([lon**0, lon, lat, 0 * lon, lon * lat, 0 * lon, 0 * lon, lon**2, lat**2])
    sample, line = (np.r_[each, np.zeros(11)] for each in np.linalg.lstsq(terms, (pixels - 0.5) / 100)[0].T)
    sample[[0, 3]] += np.array([-0.6, 1]) * parallax * 500 / 100
    one = [1] + [0] * 19
    model = RPC(0, 500, middle[1], 0.1, one, list(line), 0, 100, middle[0], 0.1, one, list(sample), 0, 100)
    return {"rpcs": model, "crs": None, "transform": None}


def files_in(folder):
    """But for a job's own records."""
    names = (path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
    return sorted(name for name in names if ".job/" not in name)


@dataclass
class Archive:
    """A job in a folder of its own."""

    home: Path

    def write(self, *lines, reference='"reference.tif"', targets='["archive/**/*.tif"]', out='"out"'):
        self.job.write_text("\n".join([f"reference = {reference}", f"targets = {targets}", f"out = {out}", *lines]))

    @property
    def job(self):
        return self.home / "job.toml"

    def add(self, name, source):
        return copy(source, self.home / "archive" / name)

    def run(self, *flags, status=0):
        """The scenes that this run did, each with its line of the log."""
        events = map(json.loads, cli("batch", self.job, "--json", *flags, status=status).splitlines())
        return {event["scene"]: event for event in events if event["event"] == "scene"}

    def plan(self):
        lines = map(json.loads, cli("batch", self.job, "--dry-run", "--json").splitlines())
        return {each["scene"]: each for each in lines if "scene" in each}

    def status(self):
        return json.loads(cli("status", self.home / "out", "--json"))
