"""A folder of aligned optical and SAR pairs, and its split into ground to train on and ground that is held out."""

import csv
import warnings
import zlib
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rasterio

_HELD_OUT = 0.4  # of the small groups
_SMALL_GROUP = 0.02  # of the pairs: a larger group is one landscape, which would be most of what is held out
_GROUP_GROWTH = 0.75  # the power of its area that a group counts for: 400 chips count as 90


@dataclass(frozen=True)
class Pair:
    """Two images of (bands, rows, columns) on one grid."""

    name: str
    group: str
    optical: np.ndarray
    sar: np.ndarray


def read_pairs(folder: Path) -> list[Pair]:
    """Every NAME-optical.* below a folder, with its NAME-sar.*.

    The folder's groups.csv, if it has one, gives each pair a group: pairs of one group share ground.
    """
    groups = {}
    if (folder / "groups.csv").exists():
        with (folder / "groups.csv").open(encoding="utf-8-sig", newline="") as file:
            groups = {row["pair"]: row["group"] for row in csv.DictReader(file)}
    pairs = []
    for path in sorted(folder.rglob("*-optical.*")):
        if path.suffix.lower() not in (".tif", ".tiff", ".jp2", ".png", ".jpg", ".jpeg"):
            continue
        name = path.relative_to(folder).as_posix().rpartition("-optical.")[0]
        partner = folder / f"{name}-sar{path.suffix}"
        if not partner.exists():
            raise SystemExit(f"{path}: has no {partner.name} beside it; add that, or remove this")
        optical, sar = _read(path), _read(partner)
        if optical.shape[1:] != sar.shape[1:]:
            raise SystemExit(f"{partner}: has another size than {path.name}; put both on one grid")
        pairs.append(Pair(name, groups.get(name, name), optical, sar))
    if not pairs:
        raise SystemExit(f"{folder}: holds no NAME-optical.tif with a NAME-sar.tif; check the path")
    return pairs


def split(pairs: list[Pair]) -> tuple[list[Pair], list[Pair]]:
    """The pairs to train on, and those held out. A group's name alone decides, so no seed changes the split."""
    sizes = Counter(pair.group for pair in pairs)

    def is_held_out(pair: Pair) -> bool:
        small = sizes[pair.group] <= max(_SMALL_GROUP * len(pairs), 1)
        return small and zlib.crc32(pair.group.encode()) / 2**32 < _HELD_OUT

    return [pair for pair in pairs if not is_held_out(pair)], [pair for pair in pairs if is_held_out(pair)]


def shares(pairs: list[Pair]) -> np.ndarray:
    """How often to draw each pair: by its area, but less in a large group, whose pairs repeat one landscape."""
    areas = Counter[str]()
    for pair in pairs:
        areas[pair.group] += pair.sar[0].size
    weights = np.array([pair.sar[0].size * areas[pair.group] ** (_GROUP_GROWTH - 1) for pair in pairs])
    return weights / weights.sum()


def _read(path: Path) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path) as dataset:
            return dataset.read()
