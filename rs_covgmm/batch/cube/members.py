"""Open a job's registered scenes, each only when it is first needed."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from hashlib import sha256
from pathlib import Path, PurePosixPath

from rs_covgmm.batch.cube.listing import Facts, Listing, Plane, Take, plane_of
from rs_covgmm.batch.ledger import Entry
from rs_covgmm.batch.task import file_state, result_name, with_version
from rs_covgmm.errors import CovgmmError, CovgmmWarning, PassingError
from rs_covgmm.formats.reading import read_record
from rs_covgmm.formats.record import Registered, StackGrid, require_registered
from rs_covgmm.geometry.georef import matrix_of
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.opening import name_of, open_scene
from rs_covgmm.inputs.stac_fields import Asset
from rs_covgmm.inputs.vectors.vector_files import is_vector
from rs_covgmm.settings import ApplySettings
from rs_covgmm.storage.names import is_local
from rs_covgmm.storage.versions import forget_downloads
from rs_covgmm.writeback.gate import Gate
from rs_covgmm.writeback.lazy_resampling import LazyResampler
from rs_covgmm.writeback.meaning import with_meaning
from rs_covgmm.writeback.resampling_plan import Canvas, output_grid, plan_warpings
from rs_covgmm.writeback.subject import Subject


@dataclass(frozen=True)
class Member:
    out: Path
    entry: Entry
    settings: ApplySettings
    versions: dict[str, str] | None
    """Those that servers hold now. None if the job has only just looked at the scene."""
    _resamplers: dict[int, LazyResampler] = field(default_factory=dict)

    @property
    def stamp(self) -> str:
        outcome = self.entry.outcome
        figures = [outcome.facts.get(key) for key in ("east_m", "north_m", "rotation_deg", "scale", "uncertainty_m")]
        made_of: tuple[object, ...] = (
            self.entry.key,
            self.entry.fingerprint,
            figures,
            outcome.facts.get("valid"),
            self.settings,
        )
        made_of += (outcome.facts.get("result_id"),)
        return sha256(repr(made_of).encode(errors="replace")).hexdigest()[:16]

    @cached_property
    def record(self) -> Registered:
        return record_of(self.out, self.entry)

    @cached_property
    def subjects(self) -> list[Subject]:
        """Its target, and then its companions. No pixels are read of a target that is as the job left it."""
        record, facts, name = self.record, self.entry.outcome.facts, self.record.target.path
        state = None if self.versions is None else with_version(file_state(name), self.versions.get(name))
        gate = Gate(record, self.settings.force, quick=self.versions is None or facts.get("state", state) == state)
        target, *companions = (Asset(**each) if "key" in each else each["name"] for each in facts["rasters"])
        forget_downloads(map(name_of, (target, *companions)))
        subjects = [gate.admit(with_meaning(record, open_scene(target)))]
        for given in (each for each in companions if not is_vector(name_of(each))):
            try:
                subjects.append(gate.admit(with_meaning(record, open_scene(given)), compare_layers=not gate.quick))
            except PassingError:
                raise
            except CovgmmError as error:
                if self.versions is None and is_corrected(self.entry, name_of(given)):
                    raise
                warnings.warn(CovgmmWarning("asset_left_out", f"The stack lacks a companion: {error}."), stacklevel=2)
        return subjects

    def listing(self) -> Listing:
        try:
            grid, (height, width) = output_grid(self.record, self.subjects[0], self.settings)
            own = StackGrid(crs=grid.crs, transform=matrix_of(grid.to_map), width=width, height=height)
        except CovgmmError:
            if not self.settings.crop:  # which need not touch every scene
                raise
            own = None
        files = tuple(file for subject in self.subjects for file in subject.scene.files if is_local(file))
        return Listing(stamp=self.stamp, grid=own, takes=tuple(self._takes()), files=files)

    def resampler(self, file: int, canvas: Canvas) -> LazyResampler:
        if file not in self._resamplers:
            subject = self.subjects[file]
            ways = plan_warpings(self.record, subject, self.settings, canvas)
            self._resamplers[file] = LazyResampler(subject.scene, ways, self.settings.resample or "bilinear", None)
        return self._resamplers[file]

    def _takes(self) -> Iterator[Take]:
        """One, unless the scene is a cube."""
        scenes, by_date = [subject.scene for subject in self.subjects], dict[str | None, list[Plane]]()
        for file, scene in enumerate(scenes):
            for band in (band for band in scene.bands if band != scene.alpha_band):
                by_date.setdefault(scene.layer(band).date, []).append(plane_of(scenes, file, band))
        timeless = by_date.pop(None, []) if len(by_date) > 1 else []
        for date, planes in by_date.items():
            time = date or scenes[0].acquisition.time or self.entry.outcome.facts.get("date")
            yield Take(time=time, facts=self._facts(date), planes=(*planes, *timeless))

    def _facts(self, date: str | None) -> Facts:
        record, acquisition = self.record, self.subjects[0].scene.acquisition
        facts = Facts(
            scene=self.entry.key,
            kind=record.target.kind,
            platform=acquisition.platform or "",
            orbit_state=acquisition.direction or "",
            relative_orbit=acquisition.track,
            east_m=record.offset.east_m,
            north_m=record.offset.north_m,
            uncertainty_m=record.accuracy.uncertainty_m,
            relative_m=record.accuracy.relative_m,
        )
        own = next((layer for layer in record.layers if date and layer.date == date), None)
        if own is None:
            return facts
        bound = own.uncertainty_px and record.grid.pixel_m and own.uncertainty_px * record.grid.pixel_m
        return replace(facts, east_m=own.east_m, north_m=own.north_m, uncertainty_m=bound, relative_m=None)


def record_of(out: Path, entry: Entry) -> Registered:
    path = out / str(result_name(entry.outcome))
    return require_registered(read_record(path), path)


def is_corrected(entry: Entry, companion: str) -> bool:
    """Whether the job could read it. If so, a cube that lacks it is not whole."""
    return f"{stem(companion)}.vrt" in (PurePosixPath(name).name for name in entry.outcome.outputs)
