"""Speed and memory as ratios measured in one run, on any pair of files, beside whichever peers are installed."""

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
from benchmarks.pairs import print_table, write_chip
from benchmarks.processes import COMMAND, timed
from benchmarks.transfer import serving
from rs_covgmm.simulate.hills import SidePose, write_dem
from rs_covgmm.simulate.landscape import Landscape, photograph, radar
from rs_covgmm.simulate.scenes import Pose, write_scene
from rs_covgmm.transforms.linear import Linear, similarity
from rs_covgmm.transforms.warp import frames_at

TILED, STRIPS = {"blockxsize": 512, "blockysize": 512, "predictor": 1}, {"tiled": False, "predictor": 1}
PEERS = {
    "coregix": "from coregix import align_image_pair; align_image_pair(b, a, out)",
    "arosics": "from arosics import COREG_LOCAL; COREG_LOCAL(a, b, 256, max_shift=120, q=True).CoRegPoints_table",
}


WARP = """
import sys, rasterio, rasterio.warp
source, like = map(rasterio.open, sys.argv[1:3])
stored = {"zlevel": 1, "predictor": int(like.tags(ns="IMAGE_STRUCTURE").get("PREDICTOR", 1)), "num_threads": 2}
with rasterio.open(sys.argv[3], "w", **like.profile | stored) as sink:
    bands = [rasterio.band(each, each.indexes) for each in (source, sink)]
    rasterio.warp.reproject(*bands, resampling=2, num_threads=2)
"""
IMPORTS = "import cv2, pyogrio, pyproj, rasterio, scipy.fft, shapely"
TILE, SWATH = (10_980, 10_980), (17_000, 25_000)
SIMULATED = list(product((TILE, SWATH), ("tiled", "strips")))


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


def large_pair(scratch, options):
    return options.pair or make_pair(scratch, scaled(TILE, options), "tiled")


def decode(paths):
    started = time.perf_counter()
    for path in paths:
        with rasterio.open(path) as dataset:
            dataset.read()
    return time.perf_counter() - started


def register(scratch, paths, *flags):
    """The run, its result, and that one's path."""
    run = timed(*COMMAND, "register", *paths, "--out", scratch / "out", "--overwrite", *flags)
    result = scratch / "out" / f"{paths[1].stem}.json"
    return run, json.loads(result.read_text()), result


def peer(name, paths, python, scratch):
    """Seconds for a peer's whole process; None if that Python lacks it."""
    if subprocess.run([python, "-c", f"import {name}"], capture_output=True, check=False).returncode:
        return None
    script = f"import sys; a, b, out = sys.argv[1:]; {PEERS[name]}"
    return timed(python, "-c", script, *paths, scratch / "peer.tif").seconds


def scenes(scratch, options):
    simulated = (make_pair(scratch, scaled(shape, options), layout) for shape, layout in SIMULATED)
    rows = []
    for paths in [options.pair] if options.pair else simulated:
        runs = [(decode(paths), *register(scratch, paths, "--workers", 2)) for _ in range(options.repeats)]
        decoding, run = min(each[0] for each in runs), min((each[1] for each in runs), key=lambda run: run.seconds)
        record = runs[0][2]
        tiles = f"{sum(tile['status'] == 'ok' for tile in record['tiles'])} of {len(record['tiles'])}"
        name = "{width:,} × {height:,}, ".format(**record["target"]) + paths[1].parent.name
        figures = f"{run.seconds:.1f}", f"{run.seconds / decoding:.1f}", f"{run.megabytes:.0f}"
        rows.append([name, *figures, tiles, f"{record['accuracy']['matches']:,}"])
    print_table(["Scene", "Seconds", "Times decoding", "MB, all processes", "Tiles ok", "Matches"], rows)


def workers(scratch, options):
    paths = large_pair(scratch, options)
    (alone, record, _), (both, same, _) = (register(scratch, paths, "--workers", count) for count in (1, 2))
    print(f"Two workers: {alone.seconds / both.seconds:.2f} times as fast as one; identical: {same == record}")
    if seconds := peer("arosics", [paths[0], paths[0]], options.peers, scratch):
        print(f"AROSICS, the reference against itself: {seconds / both.seconds:.1f} times our time")


def scaled(shape, options):
    return tuple(int(side * options.scale) for side in shape)


def resampling(scratch, options):
    """Beside GDAL's warper, writing the same layout and compression. Its cubic is a convolution, and ours a spline."""
    paths, out = large_pair(scratch, options), scratch / "resampled"
    result = register(scratch, paths)[2]
    apply = *COMMAND, "apply", result, paths[1], "--resample", "cubic", "-o", out, "--overwrite", "--workers", 2
    warp = sys.executable, "-c", WARP, result.with_suffix(".vrt"), out / f"{result.stem}.tif", out / "gdal.tif"
    ours, theirs = np.min([[timed(*words).seconds for words in (apply, warp)] for _ in range(options.repeats)], axis=0)
    print(f"Resampling: {ours:.1f} s, {ours / theirs:.2f} times that of GDAL with two threads")


def displacement(scratch, options):
    registering, _, result = register(scratch, large_pair(scratch, options))
    run = timed(*COMMAND, "displacement", result, "--step", 16, "-o", result.parent, "--overwrite")
    ratio = run.seconds / registering.seconds
    print(f"Displacement: {run.seconds:.1f} s, {ratio:.1f} times register, {run.megabytes:.0f} MB")


def download(scratch, options):
    paths = large_pair(scratch, options)
    cogs = [scratch / path.name for path in paths]
    for path, cog in zip(paths, cogs, strict=True):
        rasterio.shutil.copy(path, cog, driver="COG", compress="deflate", level=1)
    with serving(scratch) as (address, counts):
        run = timed(*COMMAND, "register", *(f"{address}/{cog.name}" for cog in cogs), "-o", scratch / "served")
    share = counts["bytes"] / sum(cog.stat().st_size for cog in cogs)
    print(f"Over HTTP: {share:.2f} times the COGs' size in {counts['requests']:,} requests; {run.seconds:.1f} s")
    record = json.loads((scratch / "served" / f"{paths[1].stem}.json").read_text())
    print(
        f"  {len(record['tiles'])} tiles; uncertainty {record['accuracy']['uncertainty_px']:.2f} px",
        *record["warnings"],
    )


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
    level = register(scratch, flat)[0]
    run, record, _ = register(scratch, [flat[0], hilly], "--dem", write_dem(scratch / "dem.tif", shape))
    print(f"Flat: {level.seconds:.1f} s, {level.seconds / decode(flat):.1f} times decoding, {level.megabytes:.0f} MB")
    print(
        f"Over relief: {run.seconds / level.seconds:.2f} times that, {run.megabytes:.0f} MB; {record['model']['look']}"
    )


def start_up(scratch, options):
    paths = [write_chip(path, scratch / "chip" / path.name, 256, 0.5) for path in large_pair(scratch, options)]
    runs = [(register(scratch, paths)[0].seconds, timed(sys.executable, "-c", IMPORTS).seconds) for _ in range(5)]
    ours, imports = np.min(runs, axis=0)
    print(f"256 px pair: {ours:.2f} s, {ours / imports:.1f} times importing the libraries")
    if theirs := peer("coregix", paths, options.peers, scratch):
        print(f"coregix: {theirs / ours:.1f} times our time")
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
    parts = {
        part.__name__: part for part in (scenes, workers, resampling, displacement, download, relief, start_up, core)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pair", nargs=2, type=Path, metavar="FILE", help="a large reference and target on one grid")
    parser.add_argument("--repeats", type=int, default=2, help="of each timing, of which the least counts")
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
