"""Search everywhere by covariant frames. One true pair implies a whole transform, so nothing has to be swept.

The target's frames are described once. The reference is then read from coarse to fine, tile by tile, and each task
returns only every target frame's two best matches in its tile. So memory does not grow with the reference.
Matches are ranked by the ratio test, and vote as in a Hough transform (Lowe 2004).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain

import numpy as np

from rs_covgmm._types import Array, Frames
from rs_covgmm.features.describe import describe, inverted, mirrored
from rs_covgmm.features.detect import frames_by_octave
from rs_covgmm.geometry.grid import Box, Grid
from rs_covgmm.geometry.resample import Overview
from rs_covgmm.gmm.methods import from_candidates
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.raster.source import Source
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.overview import read_overview
from rs_covgmm.registration.search.pyramid import reduced
from rs_covgmm.registration.search.search_result import SearchResult
from rs_covgmm.registration.search.verify import Hypothesis, Verifier
from rs_covgmm.settings import Detector
from rs_covgmm.transforms.projective import Projective
from rs_covgmm.transforms.warp import sizes

_TARGET_SIDE = 1400  # pixels, at most, on which the target's frames are detected
_TILE = 1024  # pixels of a level
_MOST_TILES = 160  # which hold a Sentinel-2 tile
_MOST_AFFINE_TILES = 4  # each of which is five times as slow
_RIM = 48  # pixels round a tile, which its largest frames' patches reach into
_OCTAVES = 2  # that each level covers; the coarsest takes all above too
_ALL_OCTAVES = 8
_TARGET_FRAMES = 500  # in each octave, so that coarse ones are among them when the reference is the coarser image
_TILE_FRAMES = 3500  # likewise: about all that textured ground has
_TILES_AT_ONCE = 16  # after which the best transforms are looked at
_CANDIDATES = 400  # of the most distinct matches, which the mixture is given


@dataclass(frozen=True)
class _Nearest:
    """For each of the target's descriptors, its best match in the reference so far."""

    frames: Frames
    likeness: Array
    """(N, 2): the dot products with the best descriptor and with the next."""

    def merged(self, other: "_Nearest") -> "_Nearest":
        better = other.likeness[:, 0] > self.likeness[:, 0]
        likeness = np.sort(np.hstack([self.likeness, other.likeness]))[:, :1:-1]
        return _Nearest(np.where(better[:, None, None], other.frames, self.frames), likeness)

    @property
    def ratio(self) -> Array:
        """Lowe's: the distance to the best over that to the next."""
        return np.sqrt(np.divide(*np.maximum(1 - self.likeness, 1e-6).T))


def search_by_frames(verifier: Verifier, runner: Runner) -> Iterator[SearchResult | None]:
    """Across sensors hardly a frame repeats, so only one tile is worth its time."""
    if not verifier.pair.like_sensors:
        yield from _search("dog", 1, verifier, runner)
        return
    yield from _search("dog", _MOST_TILES, verifier, runner)
    if verifier.pair.may_be_tilted:
        yield from _search("hessian-affine", _MOST_AFFINE_TILES, verifier, runner)


def _search(detector: Detector, most_tiles: int, verifier: Verifier, runner: Runner) -> Iterator[SearchResult | None]:
    """Yields the best transform so far after each group of the reference's tiles, of which it reads at most so many."""
    pair, overview = verifier.pair, _reduced(verifier.overviews.target)
    frames, descriptors = _described(overview, detector, _ALL_OCTAVES, _TARGET_FRAMES)
    if len(frames) < 3:
        return
    # The target's frames as they are, as they would pair with a negative, and as with a mirror image.
    forms = [(frames, descriptors), inverted(frames, descriptors)]
    if pair.may_be_mirrored:
        forms.append(mirrored(frames, descriptors))
    wanted = np.concatenate([each for _, each in forms])
    rows_of_form = np.split(np.arange(len(wanted)), len(forms))
    search = partial(_search_tile, pair.references, pair.grid, detector, wanted)
    so_far: list[_Nearest] = []
    for tiles in _tiles(pair.reference_box, max(overview.decimation * pair.scales[0], verifier.finest[0]), most_tiles):
        nearest = reduce(_Nearest.merged, so_far + runner.run("Detecting", [partial(search, *tile) for tile in tiles]))
        so_far = [nearest]
        proposals = (
            _proposals(pair, nearest.frames[rows], nearest.ratio[rows], own)
            for (own, _), rows in zip(forms, rows_of_form, strict=True)
        )
        ranked = sorted(chain(*proposals), key=lambda each: -each[0])
        yield verifier.best_of([proposal for _, proposal in ranked], (), "frames")


def _reduced(overview: Overview) -> Overview:
    return reduced(overview, overview.decimation * -(-max(overview.image.shape) // _TARGET_SIDE))


def _tiles(box: Box, finest: float, most: float) -> Iterator[list[tuple[Box, float, int]]]:
    """Groups of tiles, each with its pixel size and its number of octaves. A level that does not fit is left out."""
    levels = max(int(np.ceil(np.log2(box.size.max() / finest / _TILE) / _OCTAVES)), 0)
    for level in range(levels, -1, -1):
        decimation = finest * 2 ** (_OCTAVES * level)
        tiles = [
            (part, decimation, _ALL_OCTAVES if level == levels else _OCTAVES)
            for part in chain(*box.split(_TILE * decimation))
        ]
        most -= len(tiles)
        if most < 0:
            return
        yield from (tiles[start : start + _TILES_AT_ONCE] for start in range(0, len(tiles), _TILES_AT_ONCE))


def _described(overview: Overview, detector: Detector, octaves: int, most: int) -> tuple[Frames, Array]:
    """An image's frames in grid pixels, and their descriptors."""
    sampler, frames = frames_by_octave(overview.image, detector, octaves, most)
    return overview.to_grid.move(frames), describe(sampler, frames)


def _search_tile(
    sources: Sequence[Source], grid: Grid, detector: Detector, wanted: Array, box: Box, decimation: float, octaves: int
) -> _Nearest:
    """One Dask task."""
    overview = read_overview(sources, grid, box.grown(_RIM * decimation), decimation)
    frames, descriptors = _described(overview, detector, octaves, _TILE_FRAMES)
    own = box.holds(frames[:, :, 2])
    if own.sum() < 2:
        return _Nearest(np.tile(np.eye(2, 3), (len(wanted), 1, 1)), np.zeros((len(wanted), 2)))
    best, likeness = [], []
    for part in np.array_split(wanted, len(wanted) // 1000 + 1):
        products, rows = part @ descriptors[own].T, np.arange(len(part))
        best.append(products.argmax(axis=1))
        first, products[rows, best[-1]] = products[rows, best[-1]], 0
        likeness.append(np.column_stack([first, products.max(axis=1)]))
    return _Nearest(frames[own][np.concatenate(best)], np.concatenate(likeness))


def _proposals(pair: Pair, reference: Frames, ratio: Array, target: Frames) -> Iterator[tuple[float, Hypothesis]]:
    """The transforms that the mixture finds among the most distinct matches, each with its evidence."""
    scale = sizes(reference) / sizes(target)
    plausible = np.flatnonzero((scale > pair.scales[0] / 2) & (scale < pair.scales[1] * 2) & (ratio < 1))
    kept = plausible[np.argsort(ratio[plausible], kind="stable")[:_CANDIDATES]]
    for evidence, warp in from_candidates(reference[kept], target[kept], pair.may_be_tilted):
        proposal = Hypothesis(warp, 2 if isinstance(warp, Projective) else 1)
        corners = np.array([pair.target_box.low, pair.target_box.high])[[[0, 0], [0, 1], [1, 0], [1, 1]], [0, 1]]
        seen = not isinstance(warp, Projective) or warp.is_clear_of_horizon(corners)
        if seen and pair.scales[0] / 1.5 < proposal.linear.scale < pair.scales[1] * 1.5:
            yield evidence, proposal
