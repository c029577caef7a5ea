"""A raster with a result laid over it: where its correction starts from and leads to, and what is left out."""

from dataclasses import dataclass, replace

import numpy as np

from rs_covgmm.formats.correction import Correction, assumed_placement
from rs_covgmm.formats.record import Record, Registered
from rs_covgmm.formats.validity import Area, withheld_pixels
from rs_covgmm.geometry.georef import Georef
from rs_covgmm.geometry.placement import Placement
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.raster.dem import Dem
from rs_covgmm.settings import as_tuple
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.writeback.history import states


@dataclass(frozen=True)
class CorrectedRaster:
    """A raster that receives a result."""

    scene: Scene
    placement: Placement
    """As it was when the result was measured."""
    georef: Georef
    """Corrected."""
    correction: Correction
    corrections: tuple[str, ...]
    """The results that it will carry."""
    done: bool = False
    """Whether it carries this one already."""
    withheld: Area | None = None
    """Where the result is not valid, in its pixels."""
    is_forced: bool = False

    @property
    def name(self) -> str:
        return self.scene.name

    @property
    def corrected(self) -> Scene:
        return self.scene.corrected(self.georef, self.corrections)


def corrected_at(record: Registered, scene: Scene, placement: Placement, force: bool = False) -> CorrectedRaster:
    """Lay a result over a raster. ``placement`` is where the result's model takes the raster to lie."""
    correction, corrections = Correction.of(record), (*record.target.corrections, record.id)
    withheld = None if force else withheld_pixels(record, placement)
    return CorrectedRaster(
        scene, placement, correction.georef(placement), correction, corrections, False, withheld, force
    )


def corrected_raster_of(record: Registered, scene: Scene, force: bool = False) -> CorrectedRaster:
    """Lay a result over a raster, wherever that lay when the result was measured. The checks are the gate's."""
    corrections, present = _placements(record, scene)[0]
    if record.id in corrections:
        no_more = replace(Correction.of(record), warp=Linear.identity(), topography=None)
        return CorrectedRaster(scene, present, present.georef, no_more, corrections, done=True)
    return corrected_at(record, scene, assumed_placement(record, as_measured(record, scene) or present), force)


def as_measured(record: Record, scene: Scene) -> Placement | None:
    """A raster as it lay when the result was measured, even if it has been corrected in place since.

    None if it has never had the corrections that the target had then.
    """
    return next((each for carried, each in _placements(record, scene) if carried == record.target.corrections), None)


def _placements(record: Record, scene: Scene) -> list[tuple[tuple[str, ...], Placement]]:
    return [
        (state.corrections, on_ground(record, Placement(state.georef, scene.width, scene.height)))
        for state in states(scene)
    ]


def on_ground(record: Record, placement: Placement) -> Placement:
    """A placement on the ground that the target was placed on."""
    if record.terrain:
        return replace(placement, ground_height=record.terrain.start.level_m, levelled=not record.assumed_transform)
    if placement.georef.rpcs and (names := record.settings.get("dem")):
        return replace(placement, dem=Dem.open(as_tuple(names), np.array(record.footprint), record.crs))
    return replace(placement, ground_height=record.settings.get("height"))
