"""What a cube costs: ``python -m benchmarks.cube``. Adding a date, large tiles, and resampling many dates."""

import argparse
import tempfile
from datetime import date, timedelta
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
import xarray

from benchmarks.pairs import print_table
from benchmarks.processes import COMMAND, Run, timed
from rs_covgmm.simulate.landscape import Landscape, photograph
from rs_covgmm.simulate.scenes import CRS, GROUND, Pose, write_scene

_SIDE = 96
_JOB = 'reference = "reference.tif"\ntargets = "archive"\nout = "out"\nreport = false\nsearch = "local"\n'


def run(*words: object) -> Run:
    return timed(*COMMAND, *words)


def cost(done: Run) -> str:
    return f"{done.seconds:.1f} s, {done.megabytes:,.0f} MB"


def adding_a_date(home: Path, camera: partial, dates: int) -> Run:
    """The whole run that finds one new scene, as a schedule would start it."""

    def deliver(number: int) -> None:
        day = date(2020, 1, 1) + timedelta(5 * number)
        write_scene(home / f"archive/{day}.tif", camera, Pose((_SIDE, _SIDE), (50, 50), (3, -2)), number)

    write_scene(home / "reference.tif", camera, Pose((200, 200)), 0)
    (home / "job.toml").write_text(_JOB + "[cube]")
    for number in range(dates):
        deliver(number)
    run("batch", home / "job.toml")
    deliver(dates)
    return run("batch", home / "job.toml")


def resampling_dates(home: Path, camera: partial, dates: int) -> Run:
    """``apply --resample`` of one file that holds them all."""
    reference = write_scene(home / "reference.tif", camera, Pose((200, 200)), 0)
    with rasterio.open(reference) as source:
        image = source.read(1)
    axes = {"y": GROUND.f - 10 * np.arange(200) + 25, "x": GROUND.c + 10 * np.arange(200) + 45}
    times = np.datetime64("2020-01-01", "ns") + np.arange(dates) * np.timedelta64(5, "D")
    cube = xarray.Dataset(
        {"red": (("time", "y", "x"), np.tile(image, (dates, 1, 1)), {"crs": CRS})}, {"time": times} | axes
    )
    cube.to_netcdf(home / "cube.nc")
    run("register", reference, home / "cube.nc", "--out", home, "--no-report")
    return run("apply", home / "cube.json", home / "cube.nc", "--resample", "bilinear", "--out", home / "map")


def writing_tiles(home: Path, camera: partial, side: int) -> Run:
    """The run that stacks two registered dates of one band of this side."""
    with rasterio.open(write_scene(home / "small.tif", camera, Pose((200, 200)), 0)) as small:
        rng, image, profile = np.random.default_rng(0), small.read(1).astype("uint16"), small.profile
    count = -(-side // 200)
    rows = (np.hstack([np.roll(image, rng.integers(200, size=2), (0, 1)) for _ in range(count)]) for _ in range(count))
    pixels = np.vstack(list(rows))[:side, :side] * 10 + 1
    (home / "archive").mkdir()
    for name in ("reference", "archive/2020-01-01_B04", "archive/2020-01-06_B04"):
        layout = {"width": side, "height": side, "count": 1, "dtype": "uint16", "nodata": 0}
        with rasterio.open(home / f"{name}.tif", "w", **profile | layout) as sink:
            sink.write(pixels, 1)
    del pixels
    (home / "job.toml").write_text(_JOB)
    run("batch", home / "job.toml")
    (home / "job.toml").write_text(_JOB + "[cube]")
    return run("batch", home / "job.toml")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dates", type=int, nargs="*", default=[20, 200])
    parser.add_argument("--side", type=int, default=10_980)
    options = parser.parse_args()
    camera = partial(photograph, Landscape.generate(220, 0).reflectance(cloud=0))
    with tempfile.TemporaryDirectory() as scratch:
        works = adding_a_date, resampling_dates
        rows = [
            [dates, *(cost(work(Path(scratch, f"{work.__name__}{dates}"), camera, dates)) for work in works)]
            for dates in options.dates
        ]
        print_table(["Dates", "Adding one to the cube", "apply --resample"], rows)
        if options.side:
            print("Two tiles into a cube:", cost(writing_tiles(Path(scratch, "tiles"), camera, options.side)))


if __name__ == "__main__":
    main()
