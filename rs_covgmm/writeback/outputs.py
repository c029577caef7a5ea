"""Write one corrected scene: as a VRT, a copy, a resampled image or tiles."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rs_covgmm.errors import CovgmmError
from rs_covgmm.geometry.georef import Georef, matrix_of
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import ring
from rs_covgmm.gmm.linear import Linear
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.pixels import open_pixels
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.tiff import copy_to_tiff
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.results.layer_corrections import layer_shifts
from rs_covgmm.results.record import Record
from rs_covgmm.settings import ApplySettings, Resampling
from rs_covgmm.storage.rasters import check_pixel_count
from rs_covgmm.writeback import geotiff
from rs_covgmm.writeback.band_format import BandFormat, geotiff_format
from rs_covgmm.writeback.readback import check_header
from rs_covgmm.writeback.resampled import Resampler, write_resampled
from rs_covgmm.writeback.resampling_plan import plan_warpings, with_assumed_fill
from rs_covgmm.writeback.subject import Subject
from rs_covgmm.writeback.vrt import vrt_text

SOURCE_SUFFIX = ".source.tif"
"""Of the copy that a VRT points at, where GDAL has no lasting file to read a scene's pixels from."""


@dataclass(frozen=True)
class Writer:
    """Writes into a stage, whose files will then move to ``folder``."""

    record: Record
    settings: ApplySettings
    stage: Path
    folder: Path
    warn: Callable[[str], None]
    runner: Runner

    def write(self, subject: Subject, name: str) -> None:
        """``name`` is that of the file, or for tiles of their folder."""
        path, scene = self.stage / name, subject.scene
        if self.settings.resample:
            self._resampled(subject, self.settings.resample, path)
        elif (
            self.settings.written_as == "gtiff"
            and not self.settings.tiles
            and geotiff.can_copy_bytes(scene, subject.georef)
        ):
            geotiff.copy_bytes(subject.corrected, path)
        elif self.settings.written_as == "vrt":
            subject = replace(subject, scene=lasting(scene, self.stage, self.folder))
            self._views(subject, path, None)
        else:
            check_pixel_count(scene.name, scene.width * scene.height, "copying it")
            subject = replace(subject, scene=lasting(scene, self.stage, self.stage))
            self._views(subject, path, geotiff_format(subject.scene, self.warn))
            (self.stage / (stem(scene.name) + SOURCE_SUFFIX)).unlink(missing_ok=True)

    def for_pan(self) -> "Writer":
        """A panchromatic band is no layer of a result, and moves as the scene does."""
        return replace(self, record=replace(self.record, layers=()))

    def _resampled(self, subject: Subject, method: Resampling, path: Path) -> None:
        ways, scene = (
            plan_warpings(self.record, subject, self.settings),
            with_assumed_fill(self.record, subject.corrected),
        )
        is_cog = self.settings.written_as == "cog"
        plain = path.with_name(f"{path.name}.plain") if is_cog else path
        write_resampled(Resampler(scene, ways, method, geotiff_format(scene, self.warn)), plain, self.runner)
        if is_cog:
            geotiff.encode(plain, scene, path, "cog")
            plain.unlink()
        grid = ways[0].grid
        in_pixels = np.array_equal(grid.to_map.matrix, np.eye(2, 3))  # GDAL stores no such geotransform
        check_header(path, Georef() if in_pixels else Georef(grid.crs, matrix_of(grid.to_map)), subject.corrections)

    def _views(self, subject: Subject, path: Path, band_format: BandFormat | None) -> None:
        """The scene's own pixels, whole or in tiles. Without a ``band_format`` they are VRTs."""
        views: dict[Path, tuple[Georef, Box | None]] = {path: (subject.georef, None)}
        if self.settings.tiles:
            path.mkdir()
            suffix = ".tif" if band_format else ".vrt"
            views = {path / (name + suffix): view for name, view in _tiles(self.record, subject).items()}
        shifts = {} if subject.done else layer_shifts(self.record, subject.scene, subject.placement)
        for file, (georef, part) in views.items():
            scene = subject.scene.corrected(georef, subject.corrections)
            if band_format:
                geotiff.encode(vrt_text(scene, None, part, shifts, band_format), scene, file, self.settings.written_as)
            else:
                folder = self.folder / file.parent.relative_to(self.stage)
                file.write_text(vrt_text(scene, folder, part, shifts), encoding="utf-8")
            check_header(file, georef, subject.corrections)


def lasting(scene: Scene, stage: Path, folder: Path) -> Scene:
    """The scene with pixels that a VRT can point at: its own, or a copy that is written to the stage for ``folder``."""
    if scene.suits_a_vrt:
        return scene
    name = stem(scene.name) + SOURCE_SUFFIX
    with open_pixels(scene) as pixels:
        copy = copy_to_tiff(pixels, stage / name, compress=True)
    return replace(copy, layers=tuple(replace(layer, file=str(folder.absolute() / name)) for layer in copy.layers))


def _tiles(record: Record, subject: Subject) -> dict[str, tuple[Georef, Box | None]]:
    """Each accepted tile's own georeferencing and its box of the scene's pixels, by its stem."""
    if subject.done:
        raise CovgmmError(f"{subject.name}: carries the scene's correction already; cut tiles from the original")
    placement, tiles = subject.placement, dict[str, tuple[Georef, Box | None]]()
    for tile in record.tiles:
        edge = placement.to_pixels(ring(tile.bounds[:2], tile.bounds[2:], 4), record.crs)
        part = Box.around(edge) & Box(np.zeros(2), placement.size)
        if tile.status == "ok" and tile.matrix and part.area:
            own = replace(subject.correction, warp=Linear.from_matrix(tile.matrix))
            tiles[f"{stem(subject.name)}_r{tile.row:03}_c{tile.column:03}"] = (
                own.georef(placement).cropped(part.low),
                part,
            )
    return tiles
