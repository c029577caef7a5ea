"""Score small crops of real pairs: ``python -m benchmarks.accuracy FOLDER...``.

A folder holds NAME-optical.* beside NAME-sar.*, on one grid; or pairs with truth, as for ``benchmarks/pairs.py``.
Of a folder called "training", only the groups that are held out from the networks are used.
"""

import argparse
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import cv2
import numpy as np
import rasterio
from rasterio.transform import Affine

from benchmarks.pairs import find_pairs
from rs_covgmm.formats.correction import Correction
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.record import Finished
from rs_covgmm.geometry.placement import best_affine, lattice
from rs_covgmm.inputs.opening import open_scene
from rs_covgmm.parallel.tuning import use_one_thread
from rs_covgmm.registration.pipeline import plan, register_pair
from rs_covgmm.settings import Settings
from rs_covgmm.transforms.linear import Linear
from training.pairs import read_pairs, split

RIGHT_PX, WRONG_PX = 3.0, 8.0
TRUTH_PX = 1.0
"""What the pairs' own alignment may be off by, and so is forgiven a bound."""
_GRID = Affine(10, 0, 500_000, 0, -10, 5_000_000)
_SIDES = (64, 96, 128)
_MOST_SHIFT = 8  # pixels each way


@dataclass(frozen=True)
class Crop:
    """The result for two crops."""

    folder: str
    side: int
    shift: np.ndarray | None
    """Pixels, from where the target says it lies to where it does. None for crops of separate ground."""
    record: Finished
    matches: MatchTable

    @property
    def error(self) -> float:
        """The RMS over the target, in pixels, of a crop that is registered."""
        if self.shift is None:
            return np.inf
        pixels, to_map = lattice((0.15, 0.15), (0.85, 0.85), 3) * self.side, Linear.from_matrix(_GRID)
        missed = to_map.inverse()(Correction.of(self.record).warp(to_map(pixels))) - pixels - self.shift
        return float(np.sqrt((missed**2).sum(axis=1).mean()))


@cache
def aligned_pairs(folder: Path) -> list[tuple[np.ndarray, np.ndarray]]:
    """References and targets, each pair on one grid."""
    if any(folder.rglob("*-optical.*")):
        pairs = read_pairs(folder)
        return [(pair.optical, pair.sar) for pair in (split(pairs)[1] if folder.name == "training" else pairs)]
    aligned = []
    for pair in find_pairs([folder], folder):
        reference, target = (_read(next(pair.folder.glob(f"{role}.*"))) for role in ("reference", "target"))
        to_reference = best_affine(*(points - 0.5 for points in pair.points()))[0].matrix
        laid = {"dsize": target.shape[:0:-1], "flags": cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP, "borderValue": np.nan}
        aligned.append(
            (np.stack([cv2.warpAffine(band, to_reference, **laid) for band in reference.astype("f4")]), target)
        )
    return [pair for pair in aligned if min(pair[1].shape[1:]) >= max(_SIDES) + 2 * _MOST_SHIFT]


def cut_and_match(folder: Path, seed: int, is_related: bool, number: int, sides: tuple[int, ...] = _SIDES) -> Crop:
    """Unrelated crops come from the two halves of one pair, and so look alike."""
    rng, pairs = np.random.default_rng([seed, is_related, number]), aligned_pairs(folder)
    images = pairs[rng.integers(len(pairs))]
    size = np.array(images[1].shape[:0:-1])
    side = min(sides[number % len(sides)], size[1], size[0] // (1 if is_related else 2))
    if is_related:
        corner = rng.integers(size - side - 2 * _MOST_SHIFT + 1) + _MOST_SHIFT
        shift = rng.integers(-_MOST_SHIFT, _MOST_SHIFT + 1, 2)
        corners = [corner, corner + shift]
    else:
        half, shift = size // (2, 1), None
        corners = [rng.integers(half - side + 1) + np.array([left, 0]) for left in rng.permutation([0, half[0]])]
    with tempfile.TemporaryDirectory() as scratch:
        reference, target = (
            open_scene(_written(image[:, y : y + side, x : x + side], f"{scratch}/{name}.tif"))
            for name, image, (x, y) in zip("ab", images, corners, strict=True)
        )
        found = register_pair(plan([reference], target, Settings(search="local", workers=1)))
    return Crop(folder.name, side, shift, found.record, found.matches)


def _read(path: Path) -> np.ndarray:
    with rasterio.open(path) as dataset:
        return dataset.read()


def _written(bands: np.ndarray, path: str) -> str:
    profile = {"driver": "GTiff", "count": len(bands), "dtype": bands.dtype, "crs": "EPSG:32633", "transform": _GRID}
    with rasterio.open(path, "w", width=bands.shape[2], height=bands.shape[1], **profile) as dataset:
        dataset.write(bands)
    return path


def score(name: str, crops: list[Crop]) -> str:
    accepted = [crop for crop in crops if crop.record.model]
    unrelated = sum(crop.shift is None for crop in crops)
    related = [(crop.error, crop.record) for crop in accepted if crop.shift is not None]
    said = [f"{name}:"]
    if related:
        errors = np.array([error for error, _ in related])
        bounds = np.array([record.accuracy.uncertainty_px for _, record in related])
        right, wrong = (errors <= RIGHT_PX).sum(), (errors > WRONG_PX).sum()
        said += [
            f"{right / (len(crops) - unrelated):.1%} of {len(crops) - unrelated:,} right,",
            f"{len(errors) - right - wrong} loose, {wrong} wrong; of the accepted,",
            f"{np.mean(errors <= bounds + TRUTH_PX):.1%} within their bound,",
            f"whose median is {np.median(bounds):.2f} px,",
            f"{np.mean(bounds <= RIGHT_PX):.0%} state 3 px or less,",
            f"{np.mean([bool(record.warnings) for _, record in related]):.1%} warn;",
        ]
    return " ".join([*said, f"{len(accepted) - len(related)} of {unrelated:,} unrelated accepted"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--related", type=int, default=300, help="crops from each folder")
    parser.add_argument("--unrelated", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    with ProcessPoolExecutor(options.jobs, initializer=use_one_thread) as pool:
        for folder in options.folders:
            crops = [
                crop
                for is_related, count in ((True, options.related), (False, options.unrelated))
                for crop in pool.map(
                    partial(cut_and_match, folder, options.seed, is_related), range(count), chunksize=8
                )
            ]
            print(score(folder.name, crops))


if __name__ == "__main__":
    main()
