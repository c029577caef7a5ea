"""Open a job's registered scenes, each only when it is first needed."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from rs_covgmm.batch.build.manifests import key_of
from rs_covgmm.batch.cube.earlier import stack_grid
from rs_covgmm.batch.cube.entry import CubeEntry, as_entered, entry_of
from rs_covgmm.batch.cube.listing import CubeDate, Facts, Listing, Plane, plane_of
from rs_covgmm.batch.rows import Row
from rs_covgmm.errors import CovgmmError, CovgmmWarning, TransientError
from rs_covgmm.formats.reading import read_record
from rs_covgmm.formats.record import Registered, require_registered
from rs_covgmm.inputs.calibration_tables import calibrated
from rs_covgmm.inputs.opening import name_of, open_scene
from rs_covgmm.inputs.stac_fields import Asset
from rs_covgmm.settings import ApplySettings
from rs_covgmm.storage.versions import forget_downloads
from rs_covgmm.writeback.corrected_raster import CorrectedRaster
from rs_covgmm.writeback.gate import Gate
from rs_covgmm.writeback.history import stat_of
from rs_covgmm.writeback.lazy_resampling import LazyResampler
from rs_covgmm.writeback.meaning import with_meaning
from rs_covgmm.writeback.resampling_plan import Canvas, OutsideCropError, output_grid, plan_warpings


@dataclass(frozen=True)
class CubeMember:
    out: Path
    row: Row
    settings: ApplySettings
    served: dict[str, str] | None
    """The versions that servers hold now. None if the job has only just looked at the scene."""
    _resamplers: dict[int, LazyResampler] = field(default_factory=dict)

    @property
    def stamp(self) -> str:
        return key_of(self.row.scene, self.row.outputs, self.row.pixels, self.settings)

    @cached_property
    def record(self) -> Registered:
        path = self.out / str(self.row.result)
        return require_registered(read_record(path), path)

    @cached_property
    def entry(self) -> CubeEntry:
        return entry_of(self.record, self._corrected[0])

    @cached_property
    def rasters(self) -> list[CorrectedRaster]:
        """The scene's target and then its companions, as the cube places them."""
        return [as_entered(each, self.record, self.entry) for each in self._corrected]

    @cached_property
    def _corrected(self) -> list[CorrectedRaster]:
        """The scene's rasters under its result. No pixels are read of a target that is as the job left it."""
        record, name = self.record, self.row.target
        target, *companions = (Asset(**each) if "key" in each else each["name"] for each in self.row.rasters)
        is_as_left = (
            self.served is None or self.row.stat == f"{stat_of(name, False)}{self.served.get(name_of(target), '')}"
        )
        record = replace(record, target=replace(record.target, path=name_of(target)))  # it may have moved with out
        gate = Gate(record, self.settings.force, quick=is_as_left)
        forget_downloads(map(name_of, (target, *companions)))
        rasters = [gate.admit(with_meaning(record, open_scene(target)))]
        for given in companions:
            try:
                rasters.append(gate.admit(with_meaning(record, open_scene(given)), compare_layers=not gate.quick))
            except CovgmmError as error:
                if self.served is None or isinstance(error, TransientError):
                    raise
                warnings.warn(CovgmmWarning("asset_left_out", f"The stack lacks a companion: {error}."), stacklevel=2)
        return [replace(each, scene=calibrated(each.scene)) for each in rasters]

    def listing(self, step: str) -> Listing:
        """What the scene has to offer the cube. ``step`` is the name of its step in the job."""
        own = None
        with suppress(OutsideCropError):  # a crop need not touch every scene
            own = stack_grid(output_grid(self.record, self.rasters[0], self.settings))
        pixels, result = key_of(step, self.row.pixels), self.row.result_id or ""
        return Listing(scene=step, result=result, pixels=pixels, stamp=self.stamp, grid=own, takes=tuple(self._takes()))

    def resampler(self, file: int, canvas: Canvas) -> LazyResampler:
        if file not in self._resamplers:
            raster = self.rasters[file]
            ways = plan_warpings(self.record, raster, self.settings, canvas)
            self._resamplers[file] = LazyResampler(raster.scene, ways, self.settings.resample or "bilinear", None)
        return self._resamplers[file]

    def _takes(self) -> Iterator[CubeDate]:
        """One, unless the scene is a cube."""
        scenes, by_date = [raster.scene for raster in self.rasters], dict[str | None, list[Plane]]()
        for file, scene in enumerate(scenes):
            for band in (band for band in scene.bands if band != scene.alpha_band):
                by_date.setdefault(scene.layer(band).date, []).append(plane_of(scenes, file, band))
        timeless = by_date.pop(None, []) if len(by_date) > 1 else []
        for date, planes in by_date.items():
            time = date or scenes[0].acquisition.time or self.row.date
            yield CubeDate(time=time, facts=self._facts(date), planes=(*planes, *timeless))

    def _facts(self, date: str | None) -> Facts:
        record, acquisition = self.record, self.rasters[0].scene.acquisition
        facts = Facts(
            scene=self.row.scene,
            kind=record.target.kind,
            platform=acquisition.platform or "",
            orbit_state=acquisition.direction or "",
            relative_orbit=acquisition.track,
            east_m=self.entry.east_m,
            north_m=self.entry.north_m,
            uncertainty_m=self.entry.uncertainty_m,
            relative_m=self.entry.relative_m,
            placed=self.entry.placed,
        )
        own = next((layer for layer in record.layers if date and layer.date == date), None)
        if own is None:
            return facts
        uncertainty = own.uncertainty_px and record.grid.pixel_m and own.uncertainty_px * record.grid.pixel_m
        return replace(facts, east_m=own.east_m, north_m=own.north_m, uncertainty_m=uncertainty, relative_m=None)
