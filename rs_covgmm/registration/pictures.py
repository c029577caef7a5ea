"""The report's pictures. The target stays as it is, and the reference is laid under it before and after."""

from dataclasses import replace
from functools import partial

import numpy as np

from rs_covgmm._types import Array, Image, PointMap, Points
from rs_covgmm.formats.correction import Correction
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.record import Finished, Record
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import lattice
from rs_covgmm.geometry.resample import Mapping, Overview, Sampler, overview_of, sample_mapped
from rs_covgmm.raster.source import open_reader
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.overview import Overviews, read_whole
from rs_covgmm.registration.verdict.review import as_proposed
from rs_covgmm.report.comparison import Comparison, Pictures
from rs_covgmm.transforms.linear import Linear

_SIDE = 1100
_CHIP = 240
_THUMBNAIL = 192  # pixels: enough ground to recognise, on which a shift of three still shows
_NODES = 120  # across a picture, at which rays are followed to the ground


def take_pictures(pair: Pair, overviews: Overviews | None, record: Record, table: MatchTable) -> Pictures:
    """The whole target and up to four chips, each with the reference under it. Of a rejected pair, just both images."""
    if overviews is None:  # rejected from the footprints alone
        return Pictures(Comparison(read_whole(pair.target).image, read_whole(pair.references[0]).image, None), [])
    if record.model is None:
        return Pictures(Comparison(_fitted(overviews.target), _fitted(overviews.reference), None), [])
    to_map, compare = pair.grid.to_map, partial(_compare, pair, Correction.of(record))
    box = overviews.target.box
    whole = compare(overviews.reference.sample, overviews.target.sample, box, _step(overviews.target))
    with open_reader(pair.references, pair.grid) as reference, open_reader([pair.target], pair.grid) as target:
        corners = _chip_places(to_map.inverse()(table.target[table.use]), table.score[table.use]) - _CHIP // 2
        corners = np.maximum(np.minimum(corners, box.high - _CHIP), box.low)
        chips = [compare(reference.sample, target.sample, Box(low, low + _CHIP), 1) for low in corners]
    return Pictures(whole, chips)


def take_thumbnail(pair: Pair, record: Finished, table: MatchTable) -> Comparison | None:
    """One small part at full resolution: among the clearest matches, or else in the middle. None without overlap."""
    proposed, box, decimation = as_proposed(record), pair.target_box, pair.finest_decimation
    if not (box.area and pair.reference_box.area):
        return None
    middle = (box & pair.reference_box if (box & pair.reference_box).area else box).centre
    if proposed and table.use.any():
        places = pair.grid.to_map.inverse()(table.target[table.use])
        middle = places[np.nan_to_num(table.score[table.use]).argmax()]
    low = np.maximum(
        np.minimum(np.round(middle - decimation * _THUMBNAIL / 2), box.high - decimation * _THUMBNAIL), box.low
    )
    with open_reader(pair.references, pair.grid) as reference, open_reader([pair.target], pair.grid) as target:
        part, correction = Box(low, low + decimation * _THUMBNAIL) & box, Correction.of(proposed) if proposed else None
        return _compare(pair, correction, reference.sample, target.sample, part, decimation)


def _compare(
    pair: Pair, correction: Correction | None, reference: Sampler, target: Sampler, box: Box, decimation: float
) -> Comparison:
    moving, before = (overview_of(sampler, box, decimation).image for sampler in (target, reference))
    after = (
        overview_of(partial(_corrected, pair, correction, reference, decimation), box, decimation).image
        if correction
        else None
    )
    return Comparison(moving, before, after, Linear.scaling(decimation, box.low))


def _corrected(
    pair: Pair, correction: Correction, reference: Sampler, decimation: float, to_grid: PointMap, shape: tuple[int, int]
) -> Image:
    """The reference, where the correction puts a patch of the target."""

    def to_reference(patch: Points) -> Points:
        return pair.grid.to_map.inverse()(correction.place(pair.grid.to_map(to_grid(patch))))

    # Following each ray to the ground is slow, so over relief that is done on sparse nodes only.
    mapping = correction.topography and Mapping.trace(to_reference, shape, max(max(shape) // _NODES, 2))
    if not mapping:
        return reference(to_reference, shape)
    under = overview_of(reference, Box.around(mapping.nodes.reshape(-1, 2)), decimation)
    in_overview = replace(
        mapping, nodes=under.to_grid.inverse()(mapping.nodes), affine=Linear.identity(), misfit=np.inf
    )
    return sample_mapped(under.read, under.box.size / decimation, in_overview, shape)


def _step(overview: Overview) -> float:
    return overview.decimation * max(max(overview.image.shape) / _SIDE, 1)


def _fitted(overview: Overview) -> Image:
    return overview_of(overview.sample, overview.box, _step(overview)).image


def _chip_places(places: Points, scores: Array) -> Points:
    """The clearest match in each quarter of the matched area."""
    if not len(places):
        return places
    box = Box.around(places)
    quarters = lattice(box.centre - box.size / 4, box.centre + box.size / 4, 2)
    nearest = np.linalg.norm(places[:, None] - quarters, axis=2).argmin(axis=1)
    order = np.argsort(-np.nan_to_num(scores), kind="stable")
    return np.round(places[order[np.unique(nearest[order], return_index=True)[1]]])
