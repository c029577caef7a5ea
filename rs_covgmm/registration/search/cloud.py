"""Guesses at cloud that no mask marks. The search decides whether the pair matches better without it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rs_covgmm.features.clouds import find_cloud, shadow_of, stands_out
from rs_covgmm.geometry.resample import View
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.overview import Views
from rs_covgmm.registration.search.pyramid import reduced


class Clouds(NamedTuple):
    """For each image, a view that is 1 under cloud and its shadow; None where nothing is left out."""

    reference: View | None = None
    target: View | None = None

    def hide_in(self, pair: Pair) -> Pair:
        """The pair with this cloud left out of whatever is read from it."""
        references = tuple(replace(source, cloud=self.reference) for source in pair.references)
        return replace(pair, references=references, target=replace(pair.target, cloud=self.target))


NO_CLOUDS = Clouds()
_FINEST_SIDE = 1200  # pixels: cloud is outlined no more finely than this


def cloud_guesses(pair: Pair, views: Views, only_bright: bool) -> list[Clouds]:
    """Cloud in both images, in the target and in the reference, as far as each has bright areas.

    With ``only_bright``, they must stand out from the ground.
    """
    kinds = [source.values for source in (pair.references[0], pair.target)]
    # Broken cloud can be rough enough to be taken for speckle, so a guess that both images are SAR is doubted.
    doubted = all(values.kind == "sar" for values in kinds)
    step = views.target.step * -(-max(views.target.image.shape) // _FINEST_SIDE)
    reference, target = (
        _guess(reduced(view, max(step, view.step)), only_bright)
        if values.kind == "optical" or (doubted and values.kind_from == "statistics")
        else None
        for values, view in zip(kinds, (views.reference, views.target), strict=True)
    )
    reference = None if pair.references[0].drawing else reference
    alone = [each for each in (Clouds(target=target), Clouds(reference=reference)) if any(each)]
    return [Clouds(reference, target), *alone] if len(alone) == 2 else alone


def _guess(view: View, only_bright: bool) -> View | None:
    cloud = find_cloud(view.image)
    if cloud is None or (only_bright and not stands_out(view.image, cloud)):
        return None
    return replace(view, image=(cloud | shadow_of(view.image, cloud)).view(np.uint8))
