"""Which files of a folder are a DEM's heights. Providers ship masks, errors and amplitudes on the same grid."""

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations
from pathlib import Path

import numpy as np

from rs_covgmm.errors import CovgmmError
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import Placement
from rs_covgmm.inputs.opening import open_scene
from rs_covgmm.settings import PathLike
from rs_covgmm.storage.names import full_name, is_local, is_resource_fork

_ONLY_HEIGHTS = (".hgt", ".dt1", ".dt2")
_SUFFIXES = (".tif", ".tiff", ".img", ".bil", ".asc", ".vrt", *_ONLY_HEIGHTS)
_HEIGHTS = re.compile(r"d[est]m|d[go]m|hgt|elv|elev(ation)?|heights?")
_NO_HEIGHTS = re.compile(
    r"edm|flm|hem|w[ab]m|ql|abs|msk|stk|num|amp?|cov|com|lsm|mask|count|shade|hillshade|browse|slope"
)
_SAME_GROUND = 0.5  # of the smaller file: neighbouring tiles share a rim at most


def dem_files(names: Sequence[PathLike]) -> list[str]:
    """A folder stands for the heights below it."""
    files = []
    for name in map(full_name, names):
        if is_local(name) and Path(name).is_dir():
            found = (path for path in sorted(Path(name).rglob("*")) if path.suffix.lower() in _SUFFIXES)
            files += _heights_among(name, tuple(path for path in found if not is_resource_fork(str(path))))
        else:
            files.append(name)
    return files


@lru_cache(maxsize=4)
def _heights_among(folder: str, paths: tuple[Path, ...]) -> list[str]:
    """The files of heights in a folder: those whose names say so; or else all, as tiles.

    Files of two kinds on the same ground leave it in doubt.
    """
    kinds = defaultdict[tuple[str, ...], list[Path]](list)
    for path in paths:
        kinds[_kind_of(path)].append(path)
    named = [kind for kind in kinds if kind[-1] in _ONLY_HEIGHTS or (len(kind) > 1 and _HEIGHTS.fullmatch(kind[-2]))]
    chosen = named or [kind for kind in kinds if len(kind) == 1 or not _NO_HEIGHTS.fullmatch(kind[-2])]
    if not chosen:
        raise CovgmmError(f"{folder}: holds no rasters of heights; give a DEM, or a folder of its tiles")
    firsts = {kinds[kind][0]: _placement(kinds[kind][0]) for kind in chosen} if len(chosen) > 1 else {}
    for one, other in combinations(firsts, 2):
        if _share_ground(firsts[one], firsts[other]):
            raise CovgmmError(f"{folder}: either {one.name} or {other.name} may be its heights; give those files")
    return sorted(str(path) for kind in chosen for path in kinds[kind])


def _kind_of(path: Path) -> tuple[str, ...]:
    """The words of a name that do not tell its tile, and then its suffix."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<![a-z])[nsewxy]\d+|\d+[a-z]?(?![a-z])", " ", path.stem.lower()))
    return *words, path.suffix.lower()


def _placement(path: Path) -> Placement:
    scene = open_scene(str(path))
    if not (scene.georef.transform and scene.georef.crs):
        raise CovgmmError(f"{path}: has no geotransform or no CRS, which a DEM needs; assign them, or move it away")
    return Placement(scene.georef, scene.width, scene.height)


def _share_ground(one: Placement, other: Placement) -> bool:
    whole, theirs = Box(np.zeros(2), one.size), Box.around(one.to_pixels(other.outline(one.georef.crs), one.georef.crs))
    return bool((whole & theirs).area > _SAME_GROUND * min(whole.area, theirs.area))
