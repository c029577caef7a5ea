"""``match_frames``: check the arguments, run a method, and report one-to-one pairs."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from rs_covgmm._types import Array, Frames, PointMap
from rs_covgmm.errors import ArgumentError
from rs_covgmm.gmm import methods
from rs_covgmm.gmm.descriptors import BestMatches
from rs_covgmm.gmm.em import CONFIDENT, Estimate
from rs_covgmm.gmm.expectation import AllPairs, ListedPairs, Pairing
from rs_covgmm.gmm.methods import FrameModel
from rs_covgmm.settings import check_type
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.transforms.projective import Projective
from rs_covgmm.transforms.warp import determinants

Method = Literal["covariant", "paper", "cpd"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Match:
    """What ``match_frames`` found. With no pairs, the transform is the identity and means nothing."""

    pairs: Array
    """(K, 2) integers, reference index then target index, whose posterior is above 0.8. No index repeats."""
    posteriors: Array
    """(K,): the posterior of each pair."""
    transform: PointMap
    """Callable on (N, 2) points, from target to reference."""
    iterations: int
    """EM iterations from the winning start to the end."""
    variances: tuple[float, float, float] | None
    """Of the first shape column, the second, and the centre, in reference units squared."""
    outlier_weight: float
    """The share of reference frames that have no partner."""


def match_frames(
    reference_frames: ArrayLike,
    target_frames: ArrayLike,
    *,
    model: FrameModel = "rigid",
    method: Method = "covariant",
    candidates: ArrayLike | None = None,
    priors: ArrayLike | None = None,
    start: ArrayLike | None = None,
    descriptors: tuple[ArrayLike, ArrayLike] | None = None,
) -> Match:
    """Match two sets of frames by position, shape and orientation together.

    Parameters
    ----------
    reference_frames, target_frames
        (N, 2, 3) and (M, 2, 3) arrays of ``[A | centre]``, in any units.
    model
        ``"rigid"`` is the paper's: a rotation, one scale and a shift. ``"projective"`` is a homography.
    method
        ``"covariant"`` finds any rotation and bears many outliers. The other two are baselines: ``"paper"`` is
        Shen et al. with the slips in its formulas mended, and ``"cpd"`` uses centres alone.
    candidates
        (K, 2) integers: consider only these (reference, target) pairs, such as each frame's best descriptor matches.
    priors
        (K,) positive weights, relative among the candidates of one reference frame.
    start
        A 2 × 3 or 3 × 3 matrix from target to reference, to start from instead of searching.
    descriptors
        Those of the reference's frames and of the target's, (N, D) and (M, D), as from ``describe_frames``. They are
        compared by Euclidean distance. Their best matches propose starts and weigh pairs, but exclude none.

    Raises
    ------
    CovgmmError
        For arrays of the wrong shape, values that are not finite, and frames with no area.
    """
    check_type("model", model, FrameModel)
    check_type("method", method, Method)
    reference = checked_frames("reference_frames", reference_frames, need_area=method == "covariant")
    target = checked_frames("target_frames", target_frames, need_area=method == "covariant")
    if candidates is None and priors is not None:
        raise ArgumentError("priors weigh candidates; pass candidates too")
    listed = None if candidates is None else _candidates(candidates, len(reference), len(target))
    first = None if start is None else _start(start, target if model == "projective" else None)
    if descriptors is not None and (candidates is not None or method != "covariant"):
        raise ArgumentError("descriptors choose their own candidates, for the covariant method; pass them alone")
    described = None if descriptors is None else _descriptors(descriptors, len(reference), len(target))
    if min(len(reference), len(target)) < 3 or (listed is not None and not len(listed)):
        return as_match(None)
    pairing: Pairing
    pairing = AllPairs(reference) if listed is None else ListedPairs(reference, listed, _priors(priors, len(listed)))
    if method == "covariant":
        return as_match(
            methods.covariant(pairing, target, model, first, listed, described and BestMatches.of(*described))
        )
    return as_match(methods.printed(pairing, target, model, first, shapes=method == "paper"))


def as_match(estimate: Estimate[Any] | None) -> Match:
    """An estimate's confident pairs, one to one."""
    rows = np.zeros(0, int) if estimate is None else np.flatnonzero(estimate.posterior > CONFIDENT)
    if estimate is None or not len(rows):
        return Match(
            pairs=np.zeros((0, 2), int),
            posteriors=np.zeros(0),
            transform=Linear.identity().__call__,
            iterations=0 if estimate is None else estimate.iterations,
            variances=None,
            outlier_weight=1.0,
        )
    rows = rows[np.argsort(-estimate.posterior[rows], kind="stable")]
    rows = np.sort(rows[np.unique(estimate.partner[rows], return_index=True)[1]])
    first, second, centre = estimate.variances.tolist()
    return Match(
        pairs=np.column_stack([rows, estimate.partner[rows]]),
        posteriors=estimate.posterior[rows],
        transform=estimate.warp.__call__,
        iterations=estimate.iterations,
        variances=(first, second, centre),
        outlier_weight=estimate.outlier_weight,
    )


def _finite(name: str, values: ArrayLike) -> Array:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise ArgumentError(f"{name} is not an array of numbers") from None
    if not np.isfinite(array).all():
        raise ArgumentError(f"{name} holds NaN or infinity; drop those entries")
    return array


def checked_frames(name: str, values: ArrayLike, need_area: bool) -> Frames:
    frames = _finite(name, values)
    if not frames.size:
        return np.zeros((0, 2, 3))
    if frames.shape[1:] != (2, 3):
        raise ArgumentError(f"{name} has shape {frames.shape}; pass (N, 2, 3), each frame as [A | centre]")
    if need_area and not determinants(frames).all():
        raise ArgumentError(f"{name} holds frames with no area; drop them, or match centres with method='cpd'")
    return frames


def _candidates(values: ArrayLike, rows: int, columns: int) -> Array:
    pairs = np.asarray(values)
    if not pairs.size:
        return np.zeros((0, 2), int)
    if pairs.shape[1:] != (2,) or pairs.dtype.kind not in "iu" or pairs.min() < 0 or (pairs >= (rows, columns)).any():
        raise ArgumentError("candidates must be (K, 2) integers: a reference index, then a target index")
    return pairs.astype(int)


def _priors(values: ArrayLike | None, count: int) -> Array:
    priors = np.ones(count) if values is None else _finite("priors", values)
    if priors.shape != (count,) or priors.min() <= 0:
        raise ArgumentError("priors must hold one positive number for each candidate")
    return priors


def _descriptors(both: tuple[ArrayLike, ArrayLike], rows: int, columns: int) -> tuple[Array, Array]:
    arrays = [_finite("descriptors", each) for each in both] if isinstance(both, tuple | list) else []
    shapes = [each.shape for each in arrays]
    if len(shapes) != 2 or len(shapes[0]) != 2 or shapes != [(rows, shapes[0][1]), (columns, shapes[0][1])]:
        raise ArgumentError("descriptors must be two arrays of one width, with a row for each frame of each set")
    return arrays[0], arrays[1]


def _start(values: ArrayLike, tilted: Frames | None) -> Linear:
    """For ``tilted`` frames, a 3 × 3 matrix is a homography, and the start is its linear part in their middle."""
    matrix = _finite("start", values)
    if matrix.shape not in ((2, 3), (3, 3)) or not np.linalg.det(matrix[:2, :2]):
        raise ArgumentError("start must be an invertible 2 × 3 or 3 × 3 matrix from target to reference")
    if tilted is not None and len(tilted) and len(matrix) == 3 and matrix[2].any():
        return Projective.from_matrix(matrix, tilted[:, :, 2].mean(axis=0)).linear
    return Linear.from_matrix(matrix)
