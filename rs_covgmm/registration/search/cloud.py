"""Guesses at cloud that no mask marks. The search decides whether the pair matches better without it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rs_covgmm.features.clouds import find_cloud, shadow_of, stands_out
from rs_covgmm.geometry.resample import Overview
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.overview import Overviews
from rs_covgmm.registration.search.pyramid import reduced
from rs_covgmm.transforms.warp import Warp


class Clouds(NamedTuple):
    """For each image, an overview that is 1 under cloud and its shadow; None where nothing is left out."""

    reference: Overview | None = None
    target: Overview | None = None

    def hide_in(self, pair: Pair) -> Pair:
        """The pair with this cloud left out of whatever is read from it."""
        references = tuple(replace(source, cloud=self.reference) for source in pair.references)
        return replace(pair, references=references, target=replace(pair.target, cloud=self.target))


NO_CLOUDS = Clouds()
CLOUD_SHARE = 0.03
"""Of the prior, for a search without cloud: leaving out any ground that disagrees lifts a score a little."""
LEAST_CLEAR_SIDE = {"tensor": 48, "learnt": 96}
"""Pixels of clear ground, by feature map: less could not make up for that share."""

_FINEST_SIDE = 1200  # pixels: cloud is outlined no more finely than this
_SHARED = 0.75  # intersection over union: one cloud changes little in the seconds or minutes between two frames
_HAZE = 3  # pixels round cloud: what is left of its edge within them would outweigh the ground
_SHARED_CONTRAST = 3.0  # lower than for a guess, since a wrong one here costs only one volume


def cloud_guesses(pair: Pair, overviews: Overviews, only_bright: bool) -> list[Clouds]:
    """Cloud in both images, in the target and in the reference, as far as each has bright areas.

    With ``only_bright``, they must stand out from the ground.
    """
    kinds = [source.values for source in (pair.references[0], pair.target)]
    # Broken cloud can be rough enough to be taken for speckle, so a guess that both images are SAR is doubted.
    doubted = all(values.kind == "sar" for values in kinds)
    reference, target = (
        _guess(_outlined_at(overviews, overview), only_bright)
        if values.kind == "optical" or (doubted and values.kind_from == "statistics")
        else None
        for values, overview in zip(kinds, (overviews.reference, overviews.target), strict=True)
    )
    reference = None if pair.references[0].drawing else reference
    alone = [each for each in (Clouds(target=target), Clouds(reference=reference)) if any(each)]
    return [Clouds(reference, target), *alone] if len(alone) == 2 else alone


def may_both_show_cloud(pair: Pair) -> bool:
    return not pair.references[0].drawing and pair.references[0].may_be("optical") and pair.target.may_be("optical")


def bright_in_both(pair: Pair, overviews: Overviews, finely: bool = False) -> Clouds | None:
    """The bright areas of two optical images, with all their haze, if they stand out.

    They are outlined ``finely`` at the overviews' own resolution, which takes longer.
    """
    if not may_both_show_cloud(pair):
        return None
    both = [each if finely else _outlined_at(overviews, each) for each in (overviews.reference, overviews.target)]
    found = [(overview, cloud) for overview in both if (cloud := find_cloud(overview.image, _HAZE)) is not None]
    if len(found) < 2 or not any(stands_out(overview.image, cloud, _SHARED_CONTRAST) for overview, cloud in found):
        return None
    return Clouds(*(replace(overview, image=cloud.astype(np.float32)) for overview, cloud in found))


def is_shared(clouds: Clouds, match: Warp) -> bool:
    """Whether a match lays the target's cloud on the reference's."""
    reference, target = clouds
    assert reference and target
    under = reference.sample(lambda pixels: match(target.to_grid(pixels)), target.image.shape)
    return bool(np.nansum(np.minimum(under, target.image)) > _SHARED * np.nansum(np.maximum(under, target.image)))


def _outlined_at(overviews: Overviews, overview: Overview) -> Overview:
    """One of the overviews, at the resolution at which cloud is outlined."""
    return reduced(
        overview,
        max(overviews.target.decimation * -(-max(overviews.target.image.shape) // _FINEST_SIDE), overview.decimation),
    )


def _guess(overview: Overview, only_bright: bool) -> Overview | None:
    cloud = find_cloud(overview.image)
    if cloud is None or (only_bright and not stands_out(overview.image, cloud)):
        return None
    return replace(overview, image=(cloud | shadow_of(overview.image, cloud)).view(np.uint8))
