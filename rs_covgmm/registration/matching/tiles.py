"""Match one tile: frames in the reference, their partners in the target, and the tile's own transform by EM."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rs_covgmm._types import Array, Image, PointMap
from rs_covgmm.features.correlation import planes_of
from rs_covgmm.features.detect import spread_frames
from rs_covgmm.features.feature_maps import Features
from rs_covgmm.features.partners import PEAKS, Partners, measure_partners
from rs_covgmm.features.structure import texture
from rs_covgmm.formats.record import TileStatus
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import best_affine, lattice
from rs_covgmm.gmm.em import CONFIDENT, Estimate, run_em
from rs_covgmm.registration.matching.mixture import SETTLED, candidates_of, spans_windows
from rs_covgmm.settings import Detector
from rs_covgmm.transforms.linear import Linear, LinearFamily, LinearModel
from rs_covgmm.transforms.warp import Warp

Sampler = Callable[[PointMap, tuple[int, int]], Image]
"""Gives the patch of this shape whose pixels a map sends to the matching grid."""

SURE_SCORE = 5.5
"""A window's score that chance hardly ever reaches."""


@dataclass(frozen=True)
class Pass:
    """How one round of matching looks at the images. Its pixels are ``step`` grid pixels wide."""

    guide: Warp
    """The best map from target to reference so far: the reference is resampled through it."""
    step: float
    window: int
    """The side of what is correlated round each frame."""
    radius: int
    """How far each way a partner is looked for."""
    spacing: float
    """Between frames."""
    detector: Detector
    field: Features
    core: float | None = None
    """The side of the part of each tile that is tried first, where a scene has matches to spare."""
    is_coarse: bool = False
    """Whether it only guides a finer pass. Its tiles are then ``step`` times as wide."""

    @property
    def window_on_grid(self) -> float:
        """The window's side in grid pixels."""
        return self.window * self.step


@dataclass(frozen=True)
class TileEstimate:
    """What the mixture makes of one tile's K frames, in grid pixels."""

    transform: Linear
    chosen: Array
    """(K,): which of each frame's partners is likeliest."""
    posterior: Array
    """(K,): of that partner."""
    weight: Array
    variances: Array
    """Of the two shape columns, and of the centre."""
    outlier_weight: float


@dataclass(frozen=True)
class Tile:
    """One tile's findings, in grid pixels."""

    box: Box
    status: TileStatus
    partners: Partners
    estimate: TileEstimate | None = None
    """None if its partners do not agree on a transform."""
    iterations: int | None = None
    """Of EM, if that was run."""


def match_tile(reference: Sampler, target: Sampler, plan: Pass, box: Box, cores: Sequence[Box] = ()) -> Tile:
    """Match one box of the grid: by the first of its ``cores`` that gives a transform, or else whole."""
    for core in cores:
        if (part := _match_box(reference, target, plan, core)).estimate:
            return replace(part, box=box)
    return _match_box(reference, target, plan, box)


def _match_box(reference: Sampler, target: Sampler, plan: Pass, box: Box) -> Tile:
    margin = plan.window // 2 + plan.radius + 1
    to_grid = Linear.scaling(plan.step, box.low - margin * plan.step)
    core = Box(np.full(2, margin), margin + box.size / plan.step)
    shape = core.grown(margin).shape
    inner = slice(margin, -margin), slice(margin, -margin)
    moving = target(to_grid, shape)
    fixed = reference(lambda patch: plan.guide(to_grid(patch)), shape) if np.isfinite(moving[inner]).any() else moving
    if np.count_nonzero(np.isfinite(fixed[inner]) & np.isfinite(moving[inner])) < plan.window**2 / 5:
        return Tile(box, "empty", Partners.join([]))

    frames = spread_frames(fixed, plan.detector, plan.spacing, core.low, core.high)
    fields = planes_of(plan.field.of_reference(fixed)), planes_of(plan.field.of_target(moving))
    found = measure_partners(*fields, frames, plan.window, plan.radius)
    on_reference = plan.guide.move(to_grid.move(found.reference))
    jacobian = (on_reference[:, :, :2] @ np.linalg.inv(found.reference[:, :, :2]))[:, None]
    partners = replace(
        found,
        reference=on_reference,
        covariance=jacobian @ found.covariance @ jacobian.swapaxes(2, 3),
        target=to_grid.move(found.target.reshape(-1, 2, 3)).reshape(found.target.shape),
    )
    estimate, weight = _estimate(found, plan) if len(found.reference) >= 3 else (None, np.zeros(0))
    if estimate is None or not _convincing(estimate, found, plan):
        flat = min(texture(fixed[inner]), texture(moving[inner])) < 1
        return Tile(
            box, "empty" if flat else "unmatched", partners, iterations=estimate.iterations if estimate else None
        )
    marks = lattice(core.low, core.high, 5)
    own = TileEstimate(
        transform=best_affine(to_grid(marks), plan.guide(to_grid(estimate.warp(marks))))[0],
        chosen=estimate.partner % PEAKS,
        posterior=estimate.posterior,
        weight=weight,
        variances=estimate.variances * plan.step**2,
        outlier_weight=estimate.outlier_weight,
    )
    return Tile(box, "ok", partners, own, estimate.iterations)


def _estimate(partners: Partners, plan: Pass) -> tuple[Estimate[Linear], Array]:
    """What remains after the guide, which is near the identity; and each frame's weight."""
    shifts = partners.reference[:, :, 2] - partners.target[:, 0, :, 2]
    apart = np.linalg.norm(shifts[:, None] - shifts[:: len(shifts) // 200 + 1], axis=2)
    votes = np.exp(-(apart**2) / 8) @ partners.score[:: len(shifts) // 200 + 1, 0]
    start = Linear.scaling(1, shifts[votes.argmax()])
    agreeing = partners.reference[np.linalg.norm(shifts - start.shift, axis=1) < plan.radius / 3, :, 2]
    model: LinearModel = "affine" if spans_windows(agreeing, plan.window) else "translation"
    candidates = candidates_of(partners, start, plan.window, plan.radius)
    family = LinearFamily(model, candidates.target, start, bound=1.15)
    estimate = run_em(
        candidates.mixture, family, start, candidates.variances, outlier_weight=0.3, tolerance=SETTLED, iterations=50
    )
    return estimate, candidates.weights(estimate, with_tails=True)


def _convincing(estimate: Estimate[Linear], partners: Partners, plan: Pass) -> bool:
    """Many partners agree, or a few that are each beyond doubt do; and they agree more closely than chance would."""
    inliers = estimate.posterior > CONFIDENT
    many = inliers.sum() >= max(6, 0.25 * len(inliers))
    sure = np.count_nonzero(partners.score.ravel()[estimate.partner[inliers]] > SURE_SCORE)
    return bool((many and estimate.variances[2] < (plan.radius / 4) ** 2) or sure >= min(4, len(inliers)))
