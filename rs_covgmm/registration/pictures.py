"""The report's pictures. The target stays as it is, and the reference is laid under it before and after."""

from dataclasses import replace

import numpy as np

from rs_covgmm._types import Array, Image, PointMap, Points
from rs_covgmm.formats.correction import Correction
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.record import Record
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import lattice
from rs_covgmm.geometry.resample import Mapping, View, sample_mapped, view_of
from rs_covgmm.raster.source import open_reader
from rs_covgmm.registration.matching.tiles import Sampler
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.overview import Views, read_whole
from rs_covgmm.report.page import Comparison, Pictures
from rs_covgmm.transforms.linear import Linear

_SIDE = 1100
_CHIP = 240
_NODES = 120  # across a picture, at which rays are followed to the ground


def take_pictures(pair: Pair, views: Views | None, record: Record, table: MatchTable) -> Pictures:
    """The whole target and up to four chips, each with the reference under it. Of a rejected pair, just both images."""
    if views is None:  # rejected from the footprints alone
        return Pictures(Comparison(read_whole(pair.target).image, read_whole(pair.references[0]).image, None), [])
    if record.model is None:
        return Pictures(Comparison(_fitted(views.target), _fitted(views.reference), None), [])
    to_map, correction = pair.grid.to_map, Correction.of(record)

    def compare(reference: Sampler, target: Sampler, box: Box, step: float) -> Comparison:
        def corrected(to_grid: PointMap, shape: tuple[int, int]) -> Image:
            def to_reference(patch: Points) -> Points:
                return to_map.inverse()(correction.place(to_map(to_grid(patch))))

            # Following each ray to the ground is slow, so over relief that is done on sparse nodes only.
            mapping = correction.topography and Mapping.trace(to_reference, shape, max(max(shape) // _NODES, 2))
            if not mapping:
                return reference(to_reference, shape)
            under = view_of(reference, Box.around(mapping.nodes.reshape(-1, 2)), step)
            return sample_mapped(
                under.read,
                under.box.size / step,
                replace(mapping, nodes=under.to_grid.inverse()(mapping.nodes), affine=Linear.identity(), misfit=np.inf),
                shape,
            )

        moving, before, after = (view_of(sampler, box, step).image for sampler in (target, reference, corrected))
        return Comparison(moving, before, after, Linear.scaling(step, box.low))

    box = views.target.box
    whole = compare(views.reference.sample, views.target.sample, box, _step(views.target))
    with open_reader(pair.references, pair.grid) as reference, open_reader([pair.target], pair.grid) as target:
        corners = _chip_places(to_map.inverse()(table.target[table.use]), table.score[table.use]) - _CHIP // 2
        corners = np.maximum(np.minimum(corners, box.high - _CHIP), box.low)
        chips = [compare(reference.sample, target.sample, Box(low, low + _CHIP), 1) for low in corners]
    return Pictures(whole, chips)


def _step(view: View) -> float:
    return view.step * max(max(view.image.shape) / _SIDE, 1)


def _fitted(view: View) -> Image:
    return view_of(view.sample, view.box, _step(view)).image


def _chip_places(places: Points, scores: Array) -> Points:
    """The clearest match in each quarter of the matched area."""
    if not len(places):
        return places
    box = Box.around(places)
    quarters = lattice(box.centre - box.size / 4, box.centre + box.size / 4, 2)
    nearest = np.linalg.norm(places[:, None] - quarters, axis=2).argmin(axis=1)
    order = np.argsort(-np.nan_to_num(scores), kind="stable")
    return np.round(places[order[np.unique(nearest[order], return_index=True)[1]]])
