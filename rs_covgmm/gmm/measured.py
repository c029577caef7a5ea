"""The E-step for partners that were measured, and so each come with their own covariance.

A centre's error follows Student's t, since roofs and trees stand off the ground by more than a Gaussian allows. That is
a Gaussian with a hidden scale, whose expectation weighs each pair in the M-step (Peel and McLachlan 2000).
"""

import numpy as np

from rs_covgmm._types import Array, Frames
from rs_covgmm.gmm.expectation import ListedPairs, Moments

_FREEDOM = 4.0  # the usual choice for errors whose tails are not known (Lange, Little and Taylor 1989)


def relative_variances(variances: Array, usual: float) -> Array:
    """Half of a usual error is taken to be relief, which displaces a well-measured centre as much as any other."""
    return 0.5 + 0.5 * variances / usual


def whitening_of(variances: Array, axes: Array) -> Array:
    """(N, 2, 2): what makes errors round that have these variances along these axes, and leaves the best as it is."""
    return (axes * np.sqrt(variances[:, :1] / variances)[:, None]) @ axes.swapaxes(1, 2)


class MeasuredPairs(ListedPairs):
    """Target frame m is a candidate for reference frame ``owners[m]`` alone, with ``covariance[m]`` at its centre.

    The mixture's own variances are those of a usual pair. ``usual`` is that pair's measured variance.
    """

    def __init__(self, reference: Frames, owners: Array, prior: Array, covariance: Array, usual: float) -> None:
        super().__init__(reference, np.column_stack([owners, np.arange(len(owners))]), prior)
        measured, axes = np.linalg.eigh(covariance)
        variances = relative_variances(measured, usual)
        self.spread: Array = variances[:, 0]
        """Each pair's variance over the usual one: of its shape, and along its centre's best direction."""
        self._whitening = whitening_of(variances, axes)
        self._log_area = np.log(variances).sum(axis=1) / 2

    def _squares(self, residual: Frames, precision: Array) -> tuple[Array, Array]:
        """The squared Mahalanobis distances of the shapes, and of the centres."""
        shapes = (residual[:, :, :2] ** 2).sum(axis=1) @ precision[:2]
        centres = (np.einsum("mij,mj->mi", self._whitening, residual[:, :, 2]) ** 2).sum(axis=1) * precision[2]
        return shapes / self.spread, centres / self.spread

    def _log_density(self, residual: Frames, precision: Array) -> Array:
        shapes, centres = self._squares(residual, precision)
        of_shapes = shapes / 2 + np.count_nonzero(precision[:2]) * np.log(self.spread)
        return -(of_shapes + (_FREEDOM / 2 + 1) * np.log1p(centres / _FREEDOM) + self._log_area)

    def trust(self, moved: Frames, precision: Array) -> Array:
        """(M,): the expectation of each centre's hidden scale. It is about 1 near the warp, and falls off beyond."""
        return (_FREEDOM + 2) / (_FREEDOM + self._squares(self._listed - moved, precision)[1])

    def expect(self, moved: Frames, precision: Array, offset: Array) -> Moments:
        posterior, _, row = self._posteriors(moved, precision, offset)
        whitening = self._whitening * np.sqrt(self.trust(moved, precision))[:, None, None]
        return Moments(
            posterior / self.spread, self._listed, np.zeros(3), posterior.sum(), np.log1p(row).sum(), whitening
        )
