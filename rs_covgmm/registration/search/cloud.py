"""Leave out cloud that no mask marks, wherever that makes a pair match better."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from rs_covgmm.features.clouds import find_cloud, shadow_of
from rs_covgmm.geometry.resample import View
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.overview import Views, without
from rs_covgmm.registration.search.poses import PoseScorer
from rs_covgmm.registration.search.pyramid import Holed, Pyramid


class Clouds(NamedTuple):
    """For each image, a view that is 1 under cloud and its shadow; None where nothing is left out."""

    reference: View | None = None
    target: View | None = None

    def hide_in(self, pair: Pair) -> Pair:
        """The pair with this cloud left out of whatever is read from it."""
        references = tuple(replace(source, cloud=self.reference) for source in pair.references)
        return replace(pair, references=references, target=replace(pair.target, cloud=self.target))


NO_CLOUDS = Clouds()


def cloudless_scorers(pair: Pair, views: Views, plain: PoseScorer, afresh: bool) -> Iterator[tuple[Clouds, PoseScorer]]:
    """For each guess at cloud, a scorer like ``plain`` of the ground that is left.

    Unless its fields are made ``afresh``, they are the plain ones with holes, in which the cloud has had a say.
    """

    @cache
    def cleared(whole: Pyramid, view: View, cloud: View | None) -> Pyramid:
        if cloud is None:
            return whole
        return whole.of_view(without(view, cloud)) if afresh else Holed(whole, cloud)

    for clouds in _hypotheses(pair, views):
        fixed = cleared(plain.fixed, views.reference, clouds.reference)
        yield clouds, replace(plain, fixed=fixed, moving=cleared(plain.moving, views.target, clouds.target))


def _hypotheses(pair: Pair, views: Views) -> list[Clouds]:
    """Cloud in the target, in the reference, and in both, as far as each has bright areas."""
    kinds = [source.values for source in (pair.references[0], pair.target)]
    # Broken cloud can be rough enough to be taken for speckle, so a guess that both images are SAR is doubted.
    doubted = all(values.kind == "sar" for values in kinds)
    reference, target = (
        _guess(view) if values.kind == "optical" or (doubted and values.kind_from == "statistics") else None
        for values, view in zip(kinds, (views.reference, views.target), strict=True)
    )
    reference = None if pair.references[0].drawing else reference
    alone = [each for each in (Clouds(target=target), Clouds(reference=reference)) if any(each)]
    return [*alone, Clouds(reference, target)] if len(alone) == 2 else alone


def _guess(view: View) -> View | None:
    cloud = find_cloud(view.image)
    return None if cloud is None else replace(view, image=(cloud | shadow_of(view.image, cloud)).view(np.uint8))
