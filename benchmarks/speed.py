"""Speed and memory as ratios measured in one run, on simulated scenes, beside whichever peers are installed."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from functools import cache, partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import cv2
import numpy as np
import rasterio
import rasterio.shutil

import rs_covgmm
from benchmarks.pairs import print_table
from benchmarks.processes import COMMAND, timed
from benchmarks.transfer import serving
from rs_covgmm.gmm.linear import Linear, similarity
from rs_covgmm.gmm.warp import frames_at
from rs_covgmm.simulate.hills import SidePose, write_dem
from rs_covgmm.simulate.landscape import Landscape, photograph, radar
from rs_covgmm.simulate.scenes import Pose, write_scene

TILED, STRIPS = {"blockxsize": 512, "blockysize": 512, "predictor": 1}, {"tiled": False, "predictor": 1}
PEERS = {
    "coregix": "from coregix import align_image_pair; align_image_pair(b, a, out)",
    "arosics": "from arosics import COREG_LOCAL; COREG_LOCAL(a, b, 256, max_shift=120, q=True).CoRegPoints_table",
}


WARP = """
import sys, rasterio, rasterio.warp
source, like = map(rasterio.open, sys.argv[1:3])
with rasterio.open(sys.argv[3], "w", **like.profile | {"zlevel": 1}) as sink:
    rasterio.warp.reproject(rasterio.band(source, 1), rasterio.band(sink, 1), resampling=2)
"""
TILE, SWATH = (10_980, 10_980), (17_000, 25_000)


@cache
def sensors():
    land = Landscape.generate(3000, 0)
    red = np.ascontiguousarray(land.reflectance()[:, :, 0])
    return lambda places, rng: photograph(red, places, rng).astype("uint16") * 40, partial(radar, land.backscatter(1))


@cache
def make_pair(folder, shape, layout):
    folder, layout = folder / f"{shape[1]}-{layout}", {"tiled": TILED, "strips": STRIPS}[layout]
    poses = Pose(shape), Pose(shape, shift=(31.4, -22.7), degrees=0.05)
    return [
        write_scene(folder / f"{name}.tif", sensor, pose, seed, **layout)
        for seed, (name, sensor, pose) in enumerate(zip(("optical", "sar"), sensors(), poses, strict=True))
    ]


def decode(paths):
    started = time.perf_counter()
    for path in paths:
        with rasterio.open(path) as dataset:
            dataset.read()
    return time.perf_counter() - started


def register(paths, *flags):
    out = paths[0].parent / "out"
    run = timed(*COMMAND, "register", *paths, "--out", out, "--overwrite", *flags)
    return run, json.loads((out / "sar.json").read_text())


def peer(name, paths, python):
    """Seconds for a peer's whole process; None if that Python lacks it."""
    if subprocess.run([python, "-c", f"import {name}"], capture_output=True, check=False).returncode:
        return None
    script = f"import sys; a, b, out = sys.argv[1:]; {PEERS[name]}"
    return timed(python, "-c", script, *paths, paths[0].parent / "peer.tif").seconds


def scenes(scratch, options):
    rows = []
    for shape, layout in product((TILE, SWATH), ("tiled", "strips")):
        paths = make_pair(scratch, scaled(shape, options), layout)
        decoding, (run, record) = min(decode(paths), decode(paths)), register(paths, "--workers", 2)
        tiles = f"{sum(tile['status'] == 'ok' for tile in record['tiles'])} of {len(record['tiles'])}"
        name = "{width:,} × {height:,}, ".format(**record["target"]) + layout
        figures = f"{run.seconds:.1f}", f"{run.seconds / decoding:.1f}", f"{run.megabytes:.0f}"
        rows.append([name, *figures, tiles, f"{record['accuracy']['matches']:,}"])
        if len(rows) == 1:
            (alone, same), (both, _), (again, _) = (register(paths, "--workers", count) for count in (1, 2, 1))
            ratio = min(alone.seconds, again.seconds) / min(run.seconds, both.seconds)
            print(f"Two workers: {ratio:.2f} times as fast as one; identical: {same == record}\n")
            if seconds := peer("arosics", [paths[0], paths[0]], options.peers):
                print(f"AROSICS, optical against itself: {seconds / run.seconds:.1f} times our time\n")
    print_table(["Scene", "Seconds", "Times decoding", "MB, all processes", "Tiles ok", "Matches"], rows)


def scaled(shape, options):
    return tuple(int(side * options.scale) for side in shape)


def resampling(scratch, options):
    """Beside GDAL's warper, writing the same layout. Its cubic is a 4 × 4 convolution, and ours a spline."""
    paths = make_pair(scratch, scaled(TILE, options), "tiled")
    out = paths[0].parent / "out"
    if not (out / "sar.json").exists():
        register(paths)
    theirs = timed(sys.executable, "-c", WARP, out / "sar.vrt", paths[0], out / "gdal.tif").seconds
    for workers in (1, 2):
        run = timed(
            *COMMAND,
            "apply",
            out / "sar.json",
            paths[1],
            "--resample",
            "cubic",
            "-o",
            out,
            "--overwrite",
            "--workers",
            workers,
        )
        print(f"Workers {workers}: {run.seconds:.1f} s, {run.seconds / theirs:.2f} of GDAL's, {run.megabytes:.0f} MB")


def download(scratch, options):
    paths = make_pair(scratch, scaled(TILE, options), "tiled")
    cogs = [scratch / path.name for path in paths]
    for path, cog in zip(paths, cogs, strict=True):
        rasterio.shutil.copy(path, cog, driver="COG", compress="deflate", level=1)
    with serving(scratch) as (address, counts):
        run = timed(*COMMAND, "register", *(f"{address}/{cog.name}" for cog in cogs), "-o", scratch / "served")
    share = counts["bytes"] / sum(cog.stat().st_size for cog in cogs)
    print(f"Over HTTP: {share:.2f} times the COGs' size in {counts['requests']:,} requests; {run.seconds:.1f} s")


class VastHills(SidePose):
    """Solved for every fifth pixel and interpolated, which saves a quarter of an hour."""

    def ground(self, pixels):
        rows, columns = pixels.shape[:2]
        sparse = cv2.resize(pixels, (columns // 5, max(rows // 5, 1)))
        return pixels + cv2.resize(super().ground(sparse) - sparse, (columns, rows), interpolation=cv2.INTER_CUBIC)


def relief(scratch, options):
    shape = scaled(SWATH, options)
    flat, pose = make_pair(scratch, shape, "tiled"), VastHills(shape, shift=(31.4, -22.7), degrees=0.05)
    hilly = write_scene(scratch / "hills/sar.tif", sensors()[1], pose, 1, **TILED)
    level, (run, record) = register(flat)[0], register([flat[0], hilly], "--dem", write_dem(scratch / "dem.tif", shape))
    print(f"Flat: {level.seconds:.1f} s, {level.seconds / decode(flat):.1f} times decoding, {level.megabytes:.0f} MB")
    print(
        f"Over relief: {run.seconds / level.seconds:.2f} times that, {run.megabytes:.0f} MB; {record['model']['look']}"
    )


def start_up(scratch, options):
    paths = make_pair(scratch, (1024, 1024), "tiled")
    ours, theirs = min(register(paths)[0].seconds for _ in range(3)), peer("coregix", paths, options.peers)
    print(
        f"1,024 px pair: {ours:.1f} s; coregix "
        + (f"{theirs:.1f} s, {theirs / ours:.1f} times that" if theirs else "is not installed")
    )
    print(f"--help: {min(timed(*COMMAND, '--help').seconds for _ in range(5)):.2f} s\n")


def random_frames(count, rng, outliers=0.1, degrees=15):
    """Two sets with a share of outliers each, and the true map. They are clustered, so that CPD can solve them."""
    clusters = rng.uniform(-1.5, 1.5, (12, 2))
    reference, target = (frames_at(rng.choice(clusters, count) + rng.normal(0, 0.15, (count, 2))) for _ in range(2))
    for frames in (reference, target):
        frames[:, :, :2] = np.array([similarity(*each) for each in rng.uniform((0, 0.004), (6.3, 0.02), (count, 2))])
    truth, true = Linear(similarity(np.radians(degrees), 1.1), np.array([0.2, -0.1])), round(count * (1 - outliers))
    reference[:true] = target[:true]
    return truth.move(reference) + rng.normal(0, (0.0005, 0.0005, 0.001), reference.shape), target, truth


def core(scratch, options):
    def best(call, truth, points):
        times = []
        for _ in range(5):
            started = time.perf_counter()
            moved = call()
            times.append(time.perf_counter() - started)
        right = np.median(np.linalg.norm(moved - truth(points), axis=1)) < 0.003
        return f"{min(times):.3f} s" + ("" if right else ", wrong")

    def ours(reference, target, method):
        return rs_covgmm.match_frames(reference, target, method=method).transform(target[:, :, 2])

    def theirs(reference, target, parallel):
        import rustcpd

        points = (np.ascontiguousarray(frames[:, :, 2]) for frames in (reference, target))
        return rustcpd.register_rigid(*points, outlier_weight=0.1, max_iterations=150, parallel=parallel).points

    rows = []
    for count in (1000, 5000):
        reference, target, truth = random_frames(count, np.random.default_rng(0))
        calls = [partial(ours, reference, target, method) for method in ("cpd", "covariant")]
        calls += [partial(theirs, reference, target, parallel) for parallel in (True, False) if find_spec("rustcpd")]
        rows.append([f"{count:,}", *(best(call, truth, target[:, :, 2]) for call in calls), *["not installed"] * 2][:5])
    print_table(["Frames a side", "Centres only", "Covariant", "rustcpd", "rustcpd, one thread"], rows)
    rows = []
    for count, model in ((40_000, "affine"), (20_000, "nonrigid")):
        script = (
            "import numpy, rs_covgmm; from benchmarks.speed import random_frames; "
            f"a, b, _ = random_frames({count}, numpy.random.default_rng(0), 0.3, 130); "
            f"assert len(rs_covgmm.match_frames(a, b, model={model!r}).pairs) > 0.6 * {count}"
        )
        run = timed(sys.executable, "-c", script)
        rows.append([f"{count:,}", model, f"{run.seconds:.1f}", f"{run.megabytes:.0f}"])
    print_table(["Frames a side", "Model", "Seconds", "MB"], rows)


def main():
    parts = {part.__name__: part for part in (scenes, resampling, download, relief, start_up, core)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument(
        "--scale", type=float, default=1, help="shrink the scenes' sides by this factor, for a quick look"
    )
    parser.add_argument("--peers", default=sys.executable, metavar="PYTHON", help="a Python with coregix or arosics")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.only:
            parts[name](Path(scratch), options)


if __name__ == "__main__":
    main()
