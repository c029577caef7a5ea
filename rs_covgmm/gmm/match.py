"""``match_frames`` and ``match_points``: check the arguments, run a method, and report one-to-one pairs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Protocol

import numpy as np
from annotated_types import Gt, Lt
from numpy.typing import ArrayLike

from rs_covgmm._types import Array, Frames, PointMap
from rs_covgmm.errors import ArgumentError
from rs_covgmm.gmm import methods
from rs_covgmm.gmm.descriptors import BestMatches
from rs_covgmm.gmm.em import CONFIDENT, MixtureFit
from rs_covgmm.gmm.expectation import AllPairs, ListedPairs, Pairing
from rs_covgmm.gmm.families import BETA, LAMBDA, FrameModel, Tuning
from rs_covgmm.gmm.putative import TooSimpleError, fit_pairs
from rs_covgmm.settings import check_type
from rs_covgmm.transforms.linear import Linear, similarity
from rs_covgmm.transforms.projective import Projective
from rs_covgmm.transforms.warp import determinants

Method = Literal["covariant", "paper", "cpd"]
_Share, _Positive = Annotated[float, Gt(0), Lt(1)], Annotated[float, Gt(0), Lt(np.inf)]
_BINARY_BYTES = (32, 61, 64)  # of the descriptors of ORB and BRIEF, of AKAZE, and of BRISK and FREAK


class KeyPoint(Protocol):
    """A keypoint, as OpenCV has it."""

    pt: Sequence[float]
    size: float
    angle: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Match:
    """Pairs of frames or points, and their transform. With no pairs, that is the identity and means nothing."""

    pairs: Array
    """(K, 2) integers, reference index then target index, whose posterior is above 0.8. No index repeats."""
    posteriors: Array
    """(K,): the posterior of each pair."""
    transform: PointMap
    """Callable on (N, 2) points, from target to reference."""
    matrix: Array | None
    """(3, 3): the same, for (x, y, 1). None with no pairs, and for the model ``"nonrigid"``."""
    iterations: int
    """EM iterations from the winning start to the end."""
    variances: tuple[float, float, float] | None
    """The variances of the first shape column, the second, and the centre, in reference units squared."""
    outlier_weight: float
    """The share of reference frames that have no partner."""


def match_frames(
    reference_frames: ArrayLike | Sequence[KeyPoint],
    target_frames: ArrayLike | Sequence[KeyPoint],
    *,
    model: FrameModel = "rigid",
    method: Method = "covariant",
    candidates: ArrayLike | None = None,
    priors: ArrayLike | None = None,
    start: ArrayLike | None = None,
    descriptors: tuple[ArrayLike, ArrayLike] | None = None,
    outlier_weight: float | None = None,
    smoothness: float = LAMBDA,
    kernel_width: float = BETA,
) -> Match:
    """Match two sets of frames by position, shape and orientation together.

    Parameters
    ----------
    reference_frames, target_frames
        (N, 2, 3) and (M, 2, 3) arrays of ``[A | centre]``, in any units; or kornia's (1, N, 2, 3) tensors; or
        OpenCV's keypoints. The transform is in their own coordinates. Shapes that say nothing are left out.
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
        Bytes of a binary descriptor, such as ORB's, are compared by Hamming distance.
    outlier_weight
        The paper's ω, to hold it fixed. By default it is learnt.
    smoothness, kernel_width
        The paper's λ and β, for the model ``"nonrigid"``.

    Returns
    -------
    Match
        With no pairs if nothing beats chance, or if the pairs need a richer model.

    Raises
    ------
    CovgmmError
        For arrays of the wrong shape, values that are not finite, and frames with no area.
    """
    check_type("model", model, FrameModel)
    check_type("method", method, Method)
    check_type("outlier_weight", outlier_weight, _Share | None)
    check_type("smoothness", smoothness, _Positive)
    check_type("kernel_width", kernel_width, _Positive)
    tuning = Tuning(outlier_weight, smoothness, kernel_width)
    reference = checked_frames("reference_frames", reference_frames, need_area=method == "covariant")
    target = checked_frames("target_frames", target_frames, need_area=method == "covariant")
    if candidates is None and priors is not None:
        raise ArgumentError("priors weigh candidates; pass candidates too")
    listed = None if candidates is None else _candidates(candidates, len(reference), len(target))
    first = None if start is None else _start(start, target if model == "projective" else None)
    if descriptors is not None and (candidates is not None or method != "covariant"):
        raise ArgumentError("descriptors choose their own candidates, for the covariant method; pass them alone")
    described = (
        None
        if descriptors is None or min(len(reference), len(target)) < 3
        else _descriptors(descriptors, len(reference), len(target))
    )
    if min(len(reference), len(target)) < 3 or (listed is not None and not len(listed)):
        return as_match(None)
    pairing: Pairing
    pairing = AllPairs(reference) if listed is None else ListedPairs(reference, listed, _priors(priors, len(listed)))
    if method != "covariant":
        return as_match(methods.printed(pairing, target, model, first, method == "paper", tuning))
    try:
        best = BestMatches.of(*described) if described else None
        return as_match(methods.covariant(pairing, target, model, first, listed, best, tuning))
    except TooSimpleError:
        return as_match(None)


def match_points(
    reference: ArrayLike, target: ArrayLike, *, model: FrameModel, priors: ArrayLike | None = None
) -> Match:
    """Fit a transform to putative point matches, of which up to 80% may be wrong.

    Parameters
    ----------
    reference, target
        (N, 2) points as x and y, in any units. Row i of one is row i's partner in the other.
    model
        ``"rigid"`` is a rotation, one scale and a shift. ``"projective"`` is a homography.
    priors
        (N,) positive weights, such as a matcher's confidence in each match.

    Returns
    -------
    Match
        Its ``pairs`` are the rows that are right. It has none if nothing beats chance, or if the matches need a
        richer model.

    Raises
    ------
    CovgmmError
        For arrays of the wrong shape, and values that are not finite.
    """
    check_type("model", model, FrameModel)
    here, there = _points("reference", reference), _points("target", target)
    if len(here) != len(there):
        raise ArgumentError(f"reference has {len(here)} points and target {len(there)}; give one of each for a match")
    try:
        return as_match(fit_pairs(here, there, model, _priors(priors, len(here)), Tuning()) if len(here) else None)
    except TooSimpleError:
        return as_match(None)


def as_match(estimate: MixtureFit[Any] | None) -> Match:
    """An estimate's confident pairs, one to one."""
    rows = np.zeros(0, int) if estimate is None else np.flatnonzero(estimate.posterior > CONFIDENT)
    if estimate is None or not len(rows):
        return Match(
            pairs=np.zeros((0, 2), int),
            posteriors=np.zeros(0),
            transform=Linear.identity().__call__,
            matrix=None,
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
        matrix=_matrix(estimate.warp),
        iterations=estimate.iterations,
        variances=(first, second, centre),
        outlier_weight=estimate.outlier_weight,
    )


def _matrix(warp: object) -> Array | None:
    if isinstance(warp, Linear):
        return np.vstack([warp.matrix, (0, 0, 1)])
    return warp.matrix if isinstance(warp, Projective) else None


def _off_device(values: Any) -> Any:
    """A tensor without its gradient, in main memory."""
    return values.detach().cpu() if hasattr(values, "detach") else values


def _of_keypoints(keypoints: Sequence[KeyPoint]) -> Frames:
    """A keypoint's size is a diameter. Its angle is in degrees from x towards y, or -1 if it has none."""
    return np.array(
        [np.column_stack([similarity(np.radians(max(each.angle, 0)), each.size / 2), each.pt]) for each in keypoints]
    )


def _points(name: str, values: ArrayLike) -> Array:
    points = _finite(name, values)
    points = (
        points.reshape(-1, 2)
        if not points.size or (points.ndim == 3 and 1 in points.shape[:2] and points.shape[2] == 2)
        else points
    )
    if points.shape[1:] != (2,):
        raise ArgumentError(f"{name} has shape {points.shape}; pass (N, 2), each point as x and y")
    return points


def _finite(name: str, values: ArrayLike) -> Array:
    try:
        array = np.asarray(_off_device(values), dtype=float)
    except (TypeError, ValueError):
        raise ArgumentError(f"{name} is not an array of numbers") from None
    if not np.isfinite(array).all():
        raise ArgumentError(f"{name} holds NaN or infinity; drop those entries")
    return array


def checked_frames(name: str, values: Any, need_area: bool) -> Frames:
    is_listed = isinstance(values, list | tuple) and values and hasattr(values[0], "pt")
    frames = _finite(name, _of_keypoints(values) if is_listed else values)
    frames = frames[0] if frames.ndim == 4 and len(frames) == 1 else frames
    if not frames.size:
        return np.zeros((0, 2, 3))
    if frames.shape[1:] != (2, 3):
        raise ArgumentError(f"{name} has shape {frames.shape}; pass (N, 2, 3), each frame as [A | centre]")
    if need_area and not determinants(frames).all():
        raise ArgumentError(f"{name} holds frames with no area; drop them, or match centres with method='cpd'")
    return frames


def _candidates(values: ArrayLike, rows: int, columns: int) -> Array:
    pairs = np.asarray(_off_device(values))
    if not pairs.size:
        return np.zeros((0, 2), int)
    if pairs.shape[1:] != (2,) or pairs.dtype.kind not in "iu" or pairs.min() < 0 or (pairs >= (rows, columns)).any():
        raise ArgumentError("candidates must be (K, 2) integers: a reference index, then a target index")
    return pairs.astype(int)


def _priors(values: ArrayLike | None, count: int) -> Array:
    priors = np.ones(count) if values is None else _finite("priors", values)
    if priors.shape != (count,) or priors.min() <= 0:
        raise ArgumentError("priors must hold one positive number for each pair")
    return priors


def _descriptors(both: tuple[ArrayLike, ArrayLike], rows: int, columns: int) -> tuple[Array, Array]:
    arrays = list(map(_descriptor_rows, both)) if isinstance(both, tuple | list) else []
    shapes = [each.shape for each in arrays]
    if len(shapes) != 2 or len(shapes[0]) != 2 or shapes != [(rows, shapes[0][1]), (columns, shapes[0][1])]:
        raise ArgumentError("descriptors must be two arrays of one width, with a row for each frame of each set")
    return arrays[0], arrays[1]


def _descriptor_rows(values: Any) -> Array:
    """The squared distance between two rows of bits is their Hamming distance."""
    is_binary = getattr(values, "dtype", None) == np.uint8 and values.shape[-1] in _BINARY_BYTES
    rows = _finite("descriptors", np.unpackbits(values, axis=-1) if is_binary else values)
    return rows[0] if rows.ndim == 3 and len(rows) == 1 else rows


def _start(values: ArrayLike, tilted: Frames | None) -> Linear:
    """A user's starting matrix as a linear transform.

    For ``tilted`` frames, a 3 × 3 matrix is a homography, and the start is its linear part in their middle.
    """
    matrix = _finite("start", values)
    if matrix.shape not in ((2, 3), (3, 3)) or not np.linalg.det(matrix[:2, :2]):
        raise ArgumentError("start must be an invertible 2 × 3 or 3 × 3 matrix from target to reference")
    if tilted is not None and len(tilted) and len(matrix) == 3 and matrix[2].any():
        return Projective.from_matrix(matrix, tilted[:, :, 2].mean(axis=0)).linear
    return Linear.from_matrix(matrix)
