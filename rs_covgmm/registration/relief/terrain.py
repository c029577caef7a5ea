"""Terrain from a DEM: the ``TerrainModel`` that searches for relief displacement, takes it out and fits it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rs_covgmm._types import Points
from rs_covgmm.errors import CovgmmWarning
from rs_covgmm.formats.correction import relief_record, sample_heights
from rs_covgmm.formats.record import Finished, TerrainRecord
from rs_covgmm.geometry.placement import lattice
from rs_covgmm.geometry.relief import TERMS, Relief
from rs_covgmm.raster.orthorectify import AS_DELIVERED, Orthorectifier
from rs_covgmm.registration.estimation.fits import Fit
from rs_covgmm.registration.heights import HeightsUnderTarget, heights_under, on_dem
from rs_covgmm.registration.layout import Layout
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.relief.level import LevelTerrain
from rs_covgmm.registration.relief.parallax_search import search_over_relief
from rs_covgmm.registration.search.pyramid_pair import PyramidPair
from rs_covgmm.registration.search.search_result import SearchResult
from rs_covgmm.registration.terrain_model import TerrainModel
from rs_covgmm.settings import dems_of
from rs_covgmm.storage.addresses import public
from rs_covgmm.transforms.linear import Linear

_MODELS_WITH_RELIEF = ("auto", "relief")
_LEAST_RANGE = 200.0  # metres each way: the heights over which a sensor model is followed, however flat the ground
_NEGLIGIBLE = 1e-3  # pixels
_WHOLE_COVER = 0.9  # of the target
_LEVEL = LevelTerrain()
_GUESSED_LOOK = (
    "The target is only guessed to be optical. If it is SAR, it looks the opposite way and has layover; "
    "give --target-kind."
)


def terrain_model_for(layout: Layout) -> tuple[TerrainModel, Layout]:
    """The ground that the settings ask for, and the layout with the target put on it."""
    settings, name = layout.settings, layout.target.name
    if not (dems_of(settings) and settings.model in _MODELS_WITH_RELIEF and layout.placement.georef.crs):
        if layout.is_assumed:
            return _LEVEL, layout
        placed = on_dem(name, layout.initial, settings)
        return _LEVEL, replace(layout, initial=placed, placement=placed)
    if layout.is_assumed:  # it could be anywhere on the reference
        return Terrain(heights_under(layout.references[0].name, layout.reference_placements[0], settings)), layout
    heights = heights_under(name, layout.initial, settings)
    placed = replace(layout.initial, ground_height=heights.level, dem=None, levelled=True)
    return Terrain(heights), replace(layout, initial=placed, placement=placed)


@dataclass(frozen=True)
class Terrain:
    heights: HeightsUnderTarget
    has_relief = True

    def after_near_search(
        self, pair: Pair, pyramids: PyramidPair, found: SearchResult | None
    ) -> tuple[Pair, SearchResult | None]:
        found, relief, is_radar, _ = search_over_relief(pair, pyramids, self.heights, self.known_relief(pair), found)
        if is_radar and pair.target.values.kind == "optical" and pair.target.may_be("sar"):
            values = replace(pair.target.values, kind="sar", kind_from="relief")
            pair = replace(pair, target=replace(pair.target, values=values))
        return self._orthorectified(pair, relief, found.coarse.linear) if found else pair, found

    def after_wide_search(self, pair: Pair, found: SearchResult) -> Pair:
        return self._orthorectified(pair, self.known_relief(pair), found.coarse.linear)

    def describe(self, pair: Pair) -> TerrainRecord:
        dem, start = self.heights.dem, relief_record(self.known_relief(pair), pair.grid.to_map)
        probed = sample_heights(dem, start, pair.grid.crs).tolist()
        return TerrainRecord(
            dem=tuple(map(public, dem.names)),
            span_m=self.heights.span,
            cover=self.heights.cover,
            start=start,
            probe_m=tuple(None if np.isnan(height) else round(height, 1) for height in probed),
        )

    def uncorrected(self, pair: Pair, target: Points, reference: Points) -> Points:
        heights = self.heights.dem.at(pair.grid.to_map(reference), pair.grid.crs)
        return pair.target.sampling.uncorrected(target, reference, np.nan_to_num(heights, nan=self.heights.level))

    def orthorectified(self, pair: Pair, fit: Fit) -> Pair:
        return self._orthorectified(pair, fit.relief, fit.linear)

    def warnings(self, pair: Pair, record: Finished) -> Iterator[CovgmmWarning]:
        if not (record.model and record.model.relief):
            return
        if record.target.kind == "optical" and pair.target.may_be("sar") and not self.known_relief(pair):
            yield CovgmmWarning("guessed_kind", _GUESSED_LOOK)
        if self.heights.cover < _WHOLE_COVER:
            yield CovgmmWarning(
                "aid_misses", f"The DEM covers {self.heights.cover:.0%} of the target, and the rest is left empty."
            )

    def known_relief(self, pair: Pair) -> Relief:
        """The target's sensor model as a polynomial on the matching grid. It is zero if the target has none."""
        placement, grid, level = pair.target.placement, pair.grid, self.heights.level
        box = pair.footprint
        none = Relief(box.centre, np.full(2, box.size.max() / 2), level, np.zeros((len(TERMS), 2)))
        if not placement.sensor:
            return none
        pixels, reach = lattice((0, 0), placement.size, 7), max(np.ptp(self.heights.span), _LEAST_RANGE)
        heights = level + reach * np.linspace(-1, 1, 5)
        places = np.stack([grid.locate(replace(placement, ground_height=height), pixels) for height in heights])
        shifts = (grid.locate(placement, pixels) - places).reshape(-1, 2)
        terms, known = none.terms(places.reshape(-1, 2), heights.repeat(len(pixels))), np.isfinite(shifts).all(axis=1)
        if np.abs(shifts[known]).max() < _NEGLIGIBLE:
            return none
        return replace(none, coefficients=np.linalg.lstsq(terms[known], shifts[known])[0])

    def _orthorectified(self, pair: Pair, relief: Relief | None, linear: Linear) -> Pair:
        """The pair with this relief taken out of its target, which ``linear`` lays on the reference."""
        if not relief:
            return pair.with_sampling(AS_DELIVERED)
        radar = pair.target.values.kind == "sar"
        return pair.with_sampling(Orthorectifier(self.heights.dem, pair.grid, pair.pixel_metres, relief, linear, radar))
