"""Whether a raster can receive a result, and from which georeferencing the correction starts."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rs_covgmm.errors import CovgmmError, redact
from rs_covgmm.geometry.georef import Georef
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import Placement
from rs_covgmm.gmm.linear import Linear
from rs_covgmm.inputs.acquisition import Acquisition, taken_apart
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.raster.dem import Dem
from rs_covgmm.results.correction import Correction, assumed_placement
from rs_covgmm.results.record import Record
from rs_covgmm.storage.names import parts_of
from rs_covgmm.writeback.history import states


@dataclass(frozen=True)
class Subject:
    """A raster that has been found fit to receive a result."""

    scene: Scene
    placement: Placement
    """As it was when the result was measured."""
    georef: Georef
    """Corrected."""
    correction: Correction
    corrections: tuple[str, ...]
    """The results that it will carry."""
    done: bool
    """It carries this one already."""

    @property
    def name(self) -> str:
        return self.scene.name

    @property
    def corrected(self) -> Scene:
        return self.scene.corrected(self.georef, self.corrections)


def subject_of(record: Record, scene: Scene) -> Subject:
    """Work out a raster's corrected georeferencing, or refuse it."""
    correction = Correction.of(record)
    corrections, placement = _placements(record, scene)[0]
    if record.id in corrections:
        return Subject(
            scene,
            placement,
            placement.georef,
            replace(correction, warp=Linear.identity(), topography=None),
            corrections,
            True,
        )
    placement = assumed_placement(record, measured_placement(record, scene))
    corrections = (*record.target.corrections, record.id)
    return Subject(scene, placement, correction.georef(placement), correction, corrections, False)


def measured_placement(record: Record, scene: Scene) -> Placement:
    """A raster as it lay when the result was measured, even if it has been corrected in place since."""
    for corrections, placement in _placements(record, scene):
        if corrections == record.target.corrections:
            _check_place(record, scene.name, placement)
            return placement
    raise CovgmmError(
        f"{scene.name}: has not had the same corrections as {Path(record.target.path).name} had when it was "
        "registered; use a raster that has"
    )


def _placements(record: Record, scene: Scene) -> list[tuple[tuple[str, ...], Placement]]:
    return [
        (state.corrections, _on_ground(record, Placement(state.georef, scene.width, scene.height)))
        for state in states(scene)
    ]


def other_acquisition(record: Record, scene: Scene) -> str | None:
    """A warning, if a scene was not taken together with the result's target, and so need not share its error."""
    target = record.target
    if redact(scene.name) == target.path:
        return None
    measured = target.acquisition or Acquisition.of({}, stem(target.path))
    differences = scene.acquisition.differences(measured)
    if not (scene.acquisition.time and measured.time) and taken_apart(redact(scene.name), target.path):
        differences.append("its path has another date")
    if not differences:
        return None
    return (
        f"{redact(scene.name)} is of another acquisition than {parts_of(target.path)[-1]} ({'; '.join(differences)}), "
        "and may be off in another way; register it on its own."
    )


def _on_ground(record: Record, placement: Placement) -> Placement:
    """On the ground that the target was placed on."""
    if record.terrain:
        return replace(placement, ground_height=record.terrain.start.level_m, levelled=not record.assumed_transform)
    if placement.georef.rpcs and (names := record.settings.get("dem")):
        return replace(placement, dem=Dem.open([names] if isinstance(names, str) else names))
    return replace(placement, ground_height=record.settings.get("height"))


def _check_place(record: Record, name: str, placement: Placement) -> None:
    target, elsewhere = record.target, "apply a result only to rasters that share its target's error"
    if record.assumed_transform:
        stretch = placement.size / (target.width, target.height)
        if placement.georef.crs != target.crs or abs(stretch[0] / stretch[1] - 1) > 0.01:
            raise CovgmmError(f"{name}: has another shape or CRS than {Path(target.path).name}; {elsewhere}")
        if target.transform:
            corners = placement.to_map(placement.size * np.eye(2), target.crs)
            in_target = Linear.from_matrix(target.transform).inverse()(corners) / (target.width, target.height)
            if not np.allclose(in_target, np.eye(2), atol=0.02):
                raise CovgmmError(f"{name}: lies elsewhere than {Path(target.path).name}; {elsewhere}")
        return
    if not placement.georef.crs:
        raise CovgmmError(f"{name}: has no CRS, so where it lies is unknown; {elsewhere}")
    placement.check(name)
    to_grid = Linear.from_matrix(record.grid.transform).inverse()
    theirs = Box.around(to_grid(np.array(record.footprint)))
    outline = to_grid(placement.outline(record.crs, Correction.of(record).near))
    mine, measured = Box.around(outline), to_grid(np.array(record.footprint))
    if (
        name == target.path
        and not placement.dem
        and (outline.shape != measured.shape or np.abs(outline - measured).max() > 0.05)
    ):
        raise CovgmmError(f"{name}: its georeferencing has changed since it was registered; register it again")
    if not mine.area or (mine & theirs).area < 0.5 * min(mine.area, theirs.area):
        raise CovgmmError(f"{name}: lies elsewhere than {Path(target.path).name}; {elsewhere}")
