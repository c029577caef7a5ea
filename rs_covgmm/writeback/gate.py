"""The one gate: a result is used only for the pixels and the ground that it was measured on.

``apply``, ``stack``, ``displacement``, ``refit``, ``Result.resample`` and a job's rerun all ask it. A result is
checked on what it records.
"""

import os
from dataclasses import dataclass, replace

import numpy as np
import shapely

from rs_covgmm._types import Points
from rs_covgmm.errors import CovgmmError, redact
from rs_covgmm.formats.correction import Correction
from rs_covgmm.formats.record import InputRecord, Record, Registered, require_registered
from rs_covgmm.formats.validity import hides_motion, usable_ground
from rs_covgmm.geometry.crs import is_same_crs
from rs_covgmm.geometry.georef import Georef
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import Placement
from rs_covgmm.inputs.acquisition import Acquisition, is_one_pass, taken_apart
from rs_covgmm.inputs.assembly import assemble
from rs_covgmm.inputs.fingerprint import fingerprint
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.opening import open_scene
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.vectors.vector_files import VectorFile
from rs_covgmm.raster.band_offsets import describe_offsets
from rs_covgmm.raster.drawing import read_drawing
from rs_covgmm.raster.source import layers_apart
from rs_covgmm.storage.addresses import public
from rs_covgmm.storage.names import local_file, parts_of
from rs_covgmm.storage.versions import forget_downloads
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.writeback.corrected_raster import CorrectedRaster, as_measured, corrected_raster_of, on_ground
from rs_covgmm.writeback.history import content_fingerprint

_SAME_PLACE = 0.01  # pixels
_SAME_ERROR = 1.5  # pixels: a provider's bands of one acquisition lie closer together
_AGAIN = "register the pair again"
_ON_ITS_OWN = "register it on its own"
_ELSEWHERE = "apply a result only to rasters that share its target's error"


@dataclass(frozen=True)
class Gate:
    record: Record
    force: bool = False
    """Lets everything pass."""
    quick: bool = False
    """Takes a file for unchanged if its size and time are as recorded, or if it is on a server."""

    # The images that were measured

    def check_target(self, scene: Scene) -> None:
        """Refuse a target that lacks the pixels or the georeferencing that were measured, under whatever name."""
        if self.force:
            return
        target, placement = self.record.target, as_measured(self.record, scene)
        if self.record.id not in scene.corrections and not (placement and _lies_as(target, placement.georef)):
            raise _refusal(scene.name, "its georeferencing has changed since it was registered", _AGAIN)
        self._check_pixels(target, scene, content_fingerprint(scene.name))

    def check_reference(self, recorded: InputRecord, reference: Scene | VectorFile) -> None:
        """Refuse a reference that has changed.

        In a series, a partner lies where the result says, whatever its file does.
        """
        if self.force:
            return
        if isinstance(reference, VectorFile):
            sheet = Placement(Georef(recorded.crs, recorded.transform), recorded.width, recorded.height)
            if recorded.pixels and read_drawing(reference.name, sheet).sample(sheet) != recorded.pixels:
                raise _refusal(reference.name, "the reference has other shapes than when it was matched", _AGAIN)
            return
        is_adjusted = self.record.series or recorded.path == self.record.target.path
        if not (is_adjusted or _lies_as(recorded, reference.georef)):
            raise _refusal(reference.name, "the reference's georeferencing has changed since it was matched", _AGAIN)
        state = (content_fingerprint if is_adjusted else fingerprint)(reference.name)
        self._check_pixels(recorded, reference, state, "the reference ")

    def check_delivery(self) -> None:
        """Refuse companions whose target has been delivered anew, since a new one comes with new companions."""
        target = self.record.target
        if not self.force and (file := local_file(target.path)) and os.path.exists(file):
            self._check_pixels(target, open_scene(target.path), content_fingerprint(target.path))

    def _check_pixels(self, recorded: InputRecord, scene: Scene, state: str | None, called: str = "") -> None:
        then = recorded.fingerprint and recorded.fingerprint.partition("+")[0]
        if self.quick and state == then:
            return
        if recorded.pixels:
            forget_downloads(scene.files)
            if not recorded.pixels.is_of(scene):
                raise _refusal(scene.name, f"{called}has other pixels than when it was registered", _AGAIN)
        elif then and state and state.partition("/")[0] != then.partition("/")[0]:
            raise _refusal(scene.name, f"{called}was modified after it was registered", _AGAIN)

    # What receives the result

    def is_target(self, scene: Scene) -> bool:
        """Whether a raster is the target: by its path, or if the target has left that, by its file's name and size."""
        target, file = self.record.target, local_file(self.record.target.path)
        if public(scene.name) == target.path or redact(scene.name) == target.path:
            return True
        is_alike = (parts_of(scene.name)[-1], scene.width, scene.height) == (self._name, target.width, target.height)
        return bool(is_alike and target.pixels and file and not os.path.exists(file) and not scene.corrections)

    def admit(self, scene: Scene, compare_layers: bool = True) -> CorrectedRaster:
        """The target, or a raster of the same acquisition, with the part of it that is to be left empty.

        To ``compare_layers`` takes reading some pixels of each.
        """
        record = require_registered(self.record, self.record.target.path)
        if not self.force:
            is_target = self.is_target(scene)
            self.check_target(scene) if is_target else self._check_acquisition(scene)
            if record.id in scene.corrections:
                return corrected_raster_of(record, scene)
            placement = self.measured_placement(scene)
            if compare_layers and not (record.layers or (is_target and record.target.pixels)):
                self._check_layers_agree(scene, placement)
            if compare_layers and not (record.layers or is_target):
                self._check_lies_on_target(scene, placement)
        return corrected_raster_of(record, scene, self.force)

    def measured_placement(self, scene: Scene) -> Placement:
        """A raster as it lay when the result was measured, which has to be on the target's ground."""
        placement = as_measured(self.record, scene)
        if self.force:
            return placement or on_ground(self.record, Placement(scene.georef, scene.width, scene.height))
        if placement is None:
            said = f"has not had the same corrections as {self._name} had when it was registered"
            raise _refusal(scene.name, said, "use a raster that has")
        (self._check_shape if self.record.assumed_transform else self._check_place)(scene.name, placement)
        return placement

    @property
    def _name(self) -> str:
        return parts_of(self.record.target.path)[-1]

    def _check_acquisition(self, scene: Scene) -> None:
        target = self.record.target
        measured = target.acquisition or Acquisition.of({}, stem(target.path))
        if self.record.layers and scene.dates:  # each date is paired with its own correction, or refused
            return
        if known := target.dates or (measured.time and (measured.time,)):
            strange = [date for date in scene.dates if not any(is_one_pass(date, each) for each in known)]
            if strange:
                said = f"has the date {strange[0]}, which is another acquisition than {self._name} ({known[0]})"
                raise _refusal(scene.name, said, "register all its dates together")
        differences = scene.acquisition.differences(measured)
        if not (scene.acquisition.time and measured.time) and taken_apart(redact(scene.name), target.path):
            differences.append("its path has another date")
        if differences:
            said = f"is of another acquisition than {self._name} ({'; '.join(differences)})"
            raise _refusal(scene.name, f"{said}, and may be off in another way", _ON_ITS_OWN)

    def _check_layers_agree(self, scene: Scene, placement: Placement) -> None:
        if len(scene.image_bands) < 2:
            return
        if apart := layers_apart(scene, self._matched_part(placement)):
            said = f"its bands or dates lie apart ({describe_offsets(apart)}), and cannot share a correction"
            raise _refusal(scene.name, said, _ON_ITS_OWN)

    def _check_lies_on_target(self, scene: Scene, placement: Placement) -> None:
        """Names and tags may hide another pass or a new delivery. Pixels that match the target's at a shift do not."""
        recorded, file = self.record.target, local_file(self.record.target.path)
        if not (file and os.path.exists(file)) or scene.layer(scene.image_bands[0]).is_coded:
            return
        target = open_scene(recorded.path)
        if (then := as_measured(self.record, target)) and recorded.bands[0] in target.bands:
            parts = [
                replace(each, georef=where.georef, layers=(replace(each.layer(band), date=None),))
                for each, where, band in ((target, then, recorded.bands[0]), (scene, placement, scene.image_bands[0]))
            ]
            both = assemble(scene.name, parts)
            lead = Placement(both.georef, both.width, both.height, then.ground_height)
            coarseness = max(1 / each.from_scene.scale for each in both.layers)
            apart = max((each.pixels or 0 for each in layers_apart(both, self._matched_part(lead))), default=0)
            if apart > _SAME_ERROR * coarseness:
                raise _refusal(scene.name, f"shows the ground {apart:.1f} px from where {self._name} does", _ON_ITS_OWN)

    def _matched_part(self, placement: Placement) -> Box:
        whole = Box(np.zeros(2), placement.size)
        site = self.record.site and Box.around(placement.to_pixels(np.array(self.record.site), self.record.crs)) & whole
        return site if site and site.area else whole

    def _check_shape(self, name: str, placement: Placement) -> None:
        """Refuse a raster of another shape than a target that was placed by its content alone."""
        target = self.record.target
        stretch = placement.size / (target.width, target.height)
        if placement.georef.crs != target.crs or abs(stretch[0] / stretch[1] - 1) > 0.01:
            raise _refusal(name, f"has another shape or CRS than {self._name}", _ELSEWHERE)
        if target.transform:
            corners = placement.to_map(placement.size * np.eye(2), target.crs)
            in_target = Linear.from_matrix(target.transform).inverse()(corners) / (target.width, target.height)
            if not np.allclose(in_target, np.eye(2), atol=0.02):
                raise _refusal(name, f"lies elsewhere than {self._name}", _ELSEWHERE)

    def _check_place(self, name: str, placement: Placement) -> None:
        record = self.record
        if not placement.georef.crs:
            raise CovgmmError(f"{name}: has no CRS, so where it lies is unknown; {_ELSEWHERE}")
        placement.check(name)
        to_grid = Linear.from_matrix(record.grid.transform).inverse()
        theirs = Box.around(to_grid(np.array(record.footprint)))
        mine = Box.around(to_grid(placement.outline(record.crs, Correction.of(record).near)))
        if not mine.area or (mine & theirs).area < 0.5 * min(mine.area, theirs.area):
            raise _refusal(name, f"lies elsewhere than {self._name}", _ELSEWHERE)

    # What cannot be left empty

    def check_in_place(self, raster: CorrectedRaster) -> None:
        """An original is moved only by a result that is valid all over it, and in no doubt."""
        if self.force or not (valid := self.record.valid):
            return
        remedy = "write a corrected copy instead"
        if raster.withheld is not None:
            share = 1 - raster.withheld.area / raster.placement.size.prod()
            raise _refusal(raster.name, f"is not moved, since the result holds for only {share:.0%} of it", remedy)
        if valid.doubt:
            raise _refusal(raster.name, f"is not moved, since the result is in doubt: {valid.doubt}", remedy)

    def check_vertices(self, name: str, uncorrected: Points) -> None:
        """A shape cannot be left empty, so all of it has to lie where the result is valid."""
        if self.force or not isinstance(self.record, Registered):
            return
        if outside := np.count_nonzero(~shapely.intersects_xy(usable_ground(self.record), *uncorrected.T)):
            said = f"{outside:,} of its {len(uncorrected):,} vertices lie where the result is not valid"
            raise _refusal(name, said, f"clip it to the layer `valid` of {stem(self.record.target.path)}.gpkg")

    def check_shows_motion(self) -> None:
        if not self.force and isinstance(self.record, Registered) and hides_motion(self.record):
            said = "was fitted with a spline, which has taken in any smooth motion of the ground"
            raise _refusal(self.record.target.path, said, "register it with --stable or a --model")


def _refusal(name: str, cause: str, remedy: str) -> CovgmmError:
    return CovgmmError(f"{name}: {cause}; {remedy}, or give --force")


def _lies_as(recorded: InputRecord, georef: Georef) -> bool:
    if georef.kind != recorded.georeferencing:
        return False
    if georef.crs != recorded.crs and not is_same_crs(georef.crs, recorded.crs):
        return False
    if not (georef.transform and recorded.transform):
        return recorded.georeferencing_digest in (None, georef.digest)
    corners = np.array([(0, 0), (recorded.width, 0), (0, recorded.height)])
    back = Linear.from_matrix(recorded.transform).inverse()(Linear.from_matrix(georef.transform)(corners))
    return bool(np.abs(back - corners).max() < _SAME_PLACE)
