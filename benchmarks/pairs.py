"""Pairs with truth, from folders or from the simulator.

A pair is a folder with ``reference.*``, ``target.*`` and a ``truth.json`` whose ``reference`` and ``target`` list
the same points, as (x, y) pixels, in each image.
"""

import argparse
import json
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
from rasterio.transform import Affine
from rasterio.windows import Window
from scipy.interpolate import RBFInterpolator

from rs_covgmm.geometry.placement import best_affine, lattice
from rs_covgmm.simulate.landscape import Landscape, photograph, radar
from rs_covgmm.simulate.scenes import CRS, GROUND, Pose, write_scene
from rs_covgmm.transforms.linear import Linear

warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)


@dataclass(frozen=True)
class Pair:
    folder: Path

    @property
    def group(self):
        return self.folder.parent.name

    def image(self, role):
        """The mean of the first three bands."""
        with rasterio.open(next(self.folder.glob(f"{role}.*"))) as dataset:
            return np.abs(dataset.read()[:3]).astype("float32").mean(axis=0)

    def points(self):
        """In the target, and in the reference."""
        truth = json.loads((self.folder / "truth.json").read_text())
        return np.array(truth["target"], float), np.array(truth["reference"], float)

    def affine(self):
        return best_affine(*self.points())[0]

    def truth(self):
        """The map from target to reference: a thin-plate spline, as smooth as predicts left-out points best."""
        target, reference = self.points()
        target, first = np.unique(target, axis=0, return_index=True)
        reference, folds = reference[first], np.random.default_rng(0).permutation(len(target)) % 5

        def loss(smoothing):
            fits = [RBFInterpolator(target[folds != k], reference[folds != k], smoothing=smoothing) for k in range(5)]
            return sum(np.abs(fit(target[folds == k]) - reference[folds == k]).sum() for k, fit in enumerate(fits))

        return RBFInterpolator(target, reference, smoothing=min(10.0 ** np.arange(1, 9), key=loss))


def add_folders(parser: argparse.ArgumentParser):
    parser.add_argument("folders", nargs="*", type=Path, help="folders of pairs; simulated ones by default")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)


def find_pairs(folders, scratch: Path):
    folders = folders or simulate_pairs(scratch)
    pairs = [Pair(truth.parent) for folder in folders for truth in sorted(folder.glob("*/truth.json"))]
    if not pairs:
        raise SystemExit(f"{folders[0]}: holds no */truth.json")
    return pairs


def simulate_pairs(scratch: Path):
    """Three optical pairs, one turned, one scaled too and one bent; and three optical-SAR pairs likewise."""
    shape, corner = (600, 600), (20, 20)
    poses = [
        Pose(shape, corner, (12, -9), 20),
        Pose(shape, corner, (-8, 15), -12, 0.9),
        Pose(shape, corner, (9, 7), 6, waves=5),
    ]
    for seed, pose in enumerate(poses * 2):
        land, sar = Landscape.generate(900, seed), seed >= len(poses)
        folder = scratch / ("optical-sar" if sar else "optical") / str(seed)
        sensor = partial(radar, land.backscatter(1)) if sar else partial(photograph, land.reflectance(1))
        write_scene(folder / "reference.tif", partial(photograph, land.reflectance()), Pose((640, 640)), seed)
        write_scene(folder / "target.tif", sensor, pose, seed + 100)
        pixels = lattice((0, 0), shape, 15)
        truth = {"target": pixels.tolist(), "reference": pose.ground(pixels).tolist()}
        (folder / "truth.json").write_text(json.dumps(truth))
    return [scratch / "optical", scratch / "optical-sar"]


def write_image(path: Path, image, to_ground=None):
    """A one-band GeoTIFF on the simulator's map, or moved from it by a ``Linear``."""
    transform = Linear.from_matrix(GROUND) @ (to_ground or Linear.identity())
    profile = {"driver": "GTiff", "count": 1, "dtype": image.dtype, "crs": CRS}
    height, width = image.shape
    with rasterio.open(path, "w", height=height, width=width, transform=Affine(*transform.matrix.flat), **profile) as f:
        f.write(image, 1)
    return path


def write_chip(source: Path, path: Path, side: int, place):
    """A square of a raster. ``place`` is its (x, y), from 0 at the top left to 1 at the bottom right."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(source) as dataset:
        window = Window(*((np.array(dataset.shape[::-1]) - side) * place).astype(int).tolist(), side, side)
        layout = {"width": side, "height": side, "transform": dataset.window_transform(window)}
        with rasterio.open(path, "w", **dataset.meta | layout | {"driver": "GTiff"}) as chip:
            chip.write(dataset.read(window=window))
    return path


def print_table(headings, rows):
    """As Markdown, for the docs."""
    for row in (headings, ["---"] * len(headings), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
