"""How far off a model may be on unchecked ground, from how its matches' errors differ with their distance apart."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import shapely
from scipy.optimize import brentq
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from rs_covgmm._types import Array, Points
from rs_covgmm.tolerances import TO_90_PERCENT

_MOST_MATCHES = 600  # whose 180,000 pairs fill every lag
_FEWEST_PAIRS = 20  # at a lag
_LAG_RATIO = 1.5  # between one lag and the next
_STANDARD_ERRORS = 3.5  # by which a rise has to exceed chance: the highest of several lags is taken
_MISSED = 0.03  # of the places: the quantile that is scaled to 90% as a Gaussian's would be
_OF_THE_SILL = 0.5  # the distortion's own variance
_LEVERAGE_AT_RIM = 4.5  # the squared Mahalanobis distance of evenly spread matches' rim: 3 at a side, 6 at a corner


@dataclass(frozen=True)
class Variogram:
    """How much more matches' errors differ at a distance than between neighbours. Lengths are in grid pixels."""

    matched: Points
    lags: Array
    excess: Array
    """At each lag, in squared pixels. It never falls."""
    window: float

    @classmethod
    def of(cls, matched: Points, distortion: Points, window: float) -> Self | None:
        """The variogram from each match's place, and its offset from the model as that lies far from all matches.

        None if they span too few windows to tell. Those nearer than a ``window`` share pixels, and so their noise.
        """
        sample = np.random.default_rng(0).permutation(len(matched))[:_MOST_MATCHES]
        apart, squares = pdist(matched[sample]), pdist(distortion[sample], "sqeuclidean")
        # Half of their extent, which a stray one does not widen. Beyond that, only the rim is compared.
        furthest = max(np.ptp(np.quantile(matched, [0.25, 0.75], axis=0), axis=0).max(), 2 * window)
        is_used = (apart >= window) & (apart < furthest)
        apart, squares = apart[is_used], squares[is_used]
        classes = (np.log(apart / window) / np.log(_LAG_RATIO)).astype(int)
        members = [classes == each for each in np.flatnonzero(np.bincount(classes) >= _FEWEST_PAIRS)]
        if len(members) < 2:
            return None
        lags = np.array([apart[each].mean() for each in members])
        # A bend differs most in one direction, so a high quantile is taken: for a round Gaussian, ln 10 of the mean.
        squared = np.maximum.accumulate([np.quantile(squares[each], 0.9) / np.log(10) + 1e-12 for each in members])
        chance = 1 + _STANDARD_ERRORS / np.sqrt(len(np.unique(matched // window, axis=0)))
        return cls(matched, lags, np.maximum(squared - chance * squared[0], 0), window)

    def at(self, places: Points, has_trend: bool) -> Array:
        """(N,): the variance that each place has for lying as far as it does from the matches.

        A model that ``has_trend`` has taken up the distortion's in its linear terms, and carries it past the matches.
        """
        distance, apart = KDTree(self.matched).query(places)[0], places - self.matched.mean(axis=0)
        spread = np.cov(self.matched.T) + self.window**2 / 12 * np.eye(2)
        leverage = np.einsum("ni,ij,nj->n", apart, np.linalg.inv(spread), apart)
        outside = shapely.distance(shapely.multipoints(self.matched).convex_hull, shapely.points(places))
        beyond = np.maximum(leverage - _LEVERAGE_AT_RIM, 0) * np.minimum(2 * outside / self.window, 1)
        distance = (distance + outside) / 2  # a gap among the matches is bridged from both sides
        # The excess starts at the first lag, and unchecked ground at a window's edge.
        rise = np.interp(distance - self.window / 2, self.lags - self.lags[0], self.excess)
        return rise + _OF_THE_SILL * self.excess[-1] * beyond * has_trend


def uncertainty_over(added: Array, usual: float) -> float:
    """A 90% uncertainty over places whose variances have these ``added`` to what gives the ``usual`` bound.

    Errors rise steeply past the last match, so that such a quantile is very sensitive. It is therefore taken with a
    margin, and is never less than an even spread of those variances would give.
    """
    variances = added + (usual / TO_90_PERCENT) ** 2
    radius = brentq(lambda at: np.exp(-(at**2) / variances).mean() - _MISSED, 0, 2 * np.sqrt(variances.max()))
    return TO_90_PERCENT * float(max(radius / np.sqrt(-np.log(_MISSED)), np.sqrt(variances.mean())))
