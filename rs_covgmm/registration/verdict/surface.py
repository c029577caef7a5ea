"""The correlation surface that a result keeps, as evidence that a person can look at."""

import base64
from collections.abc import Sequence

import numpy as np

from rs_covgmm.features.volume import Volume
from rs_covgmm.formats.record import SurfaceRecord
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.transforms.warp import Warp

_MOST_CELLS = 2000  # more would change nothing that can be seen
_MOST_SIDE = 41  # shifts each way: about 2 kB of STEM.json
_MARGIN = 2  # shifts that a mark stays inside the edge, so that its peak's flanks show


def surface_of(volumes: Sequence[Volume], found: Warp) -> SurfaceRecord | None:
    """The correlation surface of the first volume that holds the stated place and the ``found`` one, or of the last."""
    thinned = [each.select(np.arange(len(each.cells)) % (len(each.cells) // _MOST_CELLS + 1) == 0) for each in volumes]
    if not (thinned := [each for each in thinned if len(each.cells)]):
        return None
    volume = next((each for each in thinned if np.abs(_marks(each, found)).max() <= each.radius - _MARGIN), thinned[-1])
    marks = _marks(volume, found)
    # The rotation and scale that were found are taken out, so that all cells peak at one shift.
    scores = volume.recentred(np.round(volume.shifts_under(found) - marks[1]).astype(int)).total()
    block = -(-len(scores) // _MOST_SIDE)
    side = -(-len(scores) // block)
    pooled = np.pad(scores, (0, side * block - len(scores))).reshape(side, block, side, block).max(axis=(1, 3))
    stated, peak = ((marks + volume.radius + 0.5) / block).round(2).tolist()
    top = max(float(pooled.max()), 1.0)
    return SurfaceRecord(
        step_px=volume.decimation * block,
        stated=tuple(stated),
        found=tuple(peak),
        top=round(top, 1),
        scores=base64.b64encode(np.clip(pooled * (255 / top), 0, 255).astype(np.uint8).tobytes()).decode(),
    )


def _marks(volume: Volume, found: Warp) -> np.ndarray:
    """(2, 2): the mean shift, in the volume's steps, of the stated place and of the found one."""
    return np.array([volume.shifts_under(each).mean(axis=0) for each in (Linear.identity(), found)])
