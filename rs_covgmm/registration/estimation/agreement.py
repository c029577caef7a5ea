"""How well a table of matches agrees with its model, and how much of the target it speaks for."""

import cv2
import numpy as np
from scipy.spatial import KDTree

from rs_covgmm._types import Array, Points
from rs_covgmm.features.volume import SURE_SCORE
from rs_covgmm.formats.correction import grid_pixel
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.record import DisplacedPart, Record
from rs_covgmm.formats.validity import lies_in
from rs_covgmm.geometry.grid import Box
from rs_covgmm.gmm.em import CONFIDENT
from rs_covgmm.registration.estimation.fits import block_numbers

_FEWEST_SURE = 50  # a handful of misses among fewer than this is no share to act on
_ONE_WAY = 2.2  # times as long as wide: more than noise is, even on a street grid
_NOTABLE = 1.2  # pixels of RMS along that way
_NEAR = 0.025  # of the target's side: in a vast scene, matches keep to a small part of each tile
_CANVAS = 256  # pixels, at which areas are measured
_SLIGHT_PATTERN = 0.4  # pixels: under this, a pattern is left to the stated uncertainty
_PLAIN_PATTERN = 1.0  # pixels: over this, it never is
_MOSTLY = 0.3  # of the residuals' variance: in between, a pattern counts if a field would take out this much


def misses(record: Record, table: MatchTable, beyond: float) -> Array:
    """For each high-scoring match, how many pixels off it lies, if it was cast out and lies ``beyond`` that; else 0.

    One that has only slid along a shore or a road is not missed, nor is one in a part that is known to be displaced.
    """
    sure, residual = table.score > SURE_SCORE, table.residual / grid_pixel(record) * (1, -1 if record.crs else 1)
    length = np.linalg.norm(residual, axis=1)
    along = (
        np.einsum("ni,nij,nj->n", residual, np.nan_to_num(table.covariance), residual) / np.maximum(length, 1e-9) ** 2
    )
    missed = sure & (table.posterior <= CONFIDENT) & (length > np.maximum(beyond, 3 * np.sqrt(np.abs(along))))
    missed[missed] = ~lies_in(record.displaced, table.target[missed])
    return np.pad(np.where(missed, length, 0)[sure], (0, max(_FEWEST_SURE - sure.sum(), 0)))


def is_enclosed(part: DisplacedPart, used: Points) -> bool:
    """Whether a part lies mostly between the matches in use, as a glacier does between rock. All is on the map."""
    corners = np.reshape(part.boxes, (-1, 2, 2)) - used[0]
    hull = cv2.convexHull((used - used[0]).astype(np.float32))
    inside = [cv2.pointPolygonTest(hull, middle, False) >= 0 for middle in corners.mean(axis=1).tolist()]
    return bool(np.average(inside, weights=np.diff(corners, axis=1).prod(axis=2).ravel() + 1e-30) > 0.5)


def coverage(used: Points, measured: Points, outline: Points, window: float) -> float:
    """The share of an outline that is both among the matches in use and near one. All is in grid pixels.

    ``measured`` holds the places of all windows, matched or not, which tell how far apart matches can be at best.
    """
    spacing = float(np.median(KDTree(measured).query(measured, 2)[0][:, 1])) if len(measured) > 1 else 0.0
    box = Box.around(outline)
    unit = box.size.max() / _CANVAS
    inside, among, near = np.zeros((3, *Box(np.zeros(2), box.size / unit).shape), np.uint8)
    for canvas, points in ((inside, outline), (among, used)):
        cv2.fillConvexPoly(canvas, cv2.convexHull(((points - box.low) / unit).astype(np.int32)), (1,))
    near[tuple(((used - box.low) / unit).astype(int).clip(0, np.array(near.shape[::-1]) - 1).T[::-1])] = 1
    near = (
        cv2.distanceTransform(1 - near, cv2.DIST_L2, 5) * unit
        <= max(window / 2, 1.5 * spacing, _NEAR * box.size.max()) + unit
    )
    return float((inside & among & near).sum() / inside.sum())


def has_pattern(residuals: Points, places: Points, window: float) -> bool:
    """Whether residuals are alike in neighbouring blocks, which share few pixels, and large enough to matter.

    Both arrays are (N, 2), in grid pixels. The test is Moran's (1950), on the blocks' means.
    """
    cells = block_numbers(places, 1.5 * window)
    means, counts = np.zeros((*cells.max(axis=0) + 1, 2)), np.zeros(cells.max(axis=0) + 1)
    np.add.at(means, tuple(cells.T), residuals)
    np.add.at(counts, tuple(cells.T), 1)
    means /= np.where(counts, counts, np.nan)[:, :, None]
    products = np.concatenate([(means[1:] * means[:-1]).sum(2).ravel(), (means[:, 1:] * means[:, :-1]).sum(2).ravel()])
    products = products[np.isfinite(products)]
    if len(products) < 12:
        return False
    least = np.clip(_MOSTLY * (residuals**2).sum(axis=1).mean(), _SLIGHT_PATTERN**2, _PLAIN_PATTERN**2)
    return bool(products.mean() > max(least, 3 * products.std() / np.sqrt(len(products))))


def runs_one_way(residuals: Points) -> bool:
    """Whether (N, 2) residuals in pixels keep to one direction, as relief's do, and are large enough to matter."""
    across, along = np.linalg.eigvalsh(residuals.T @ residuals / len(residuals))
    return bool(len(residuals) >= 2 * _FEWEST_SURE and along > max(_ONE_WAY**2 * across, _NOTABLE**2))
