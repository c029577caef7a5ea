"""Write one corrected scene: as a VRT, a copy, a resampled image or tiles."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rs_covgmm.errors import CovgmmError, CovgmmWarning, Warn
from rs_covgmm.formats.layer_corrections import has_rotated_layers, layer_shifts
from rs_covgmm.formats.record import Record, Registered
from rs_covgmm.geometry.georef import Georef, matrix_of
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import ring
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.pixels import open_pixels
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.tiff import copy_to_tiff
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.settings import ApplySettings, Resampling
from rs_covgmm.storage.rasters import check_pixel_count
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.writeback import geotiff
from rs_covgmm.writeback.band_format import BandFormat, geotiff_format
from rs_covgmm.writeback.corrected_raster import CorrectedRaster, corrected_raster_of
from rs_covgmm.writeback.meaning import with_meaning
from rs_covgmm.writeback.picture_files import encode_picture, picture_suffix
from rs_covgmm.writeback.readback import check_header
from rs_covgmm.writeback.resampled import Resampler, write_resampled
from rs_covgmm.writeback.resampling_plan import plan_warpings, share_cut_off
from rs_covgmm.writeback.vrt import vrt_text

SOURCE_SUFFIX = ".source.tif"
"""The suffix of the copy that a VRT points at, where GDAL has no lasting file to read a scene's pixels from."""
RESAMPLED_SUFFIX = ".resampled.tif"
"""The suffix of the map that comes with a VRT or a copy which a GIS cannot show rightly."""
_FOR_A_GIS = ApplySettings(resample="bilinear", grid="own")
_WORTH_SAYING = 0.05  # of a raster: correcting one that has the reference's own extent moves less than this out of it
_SHOWN_WRONGLY = 0.5  # pixels of RMS, by which a swath's control points miss


@dataclass(frozen=True)
class Writer:
    """Writes into a stage, whose files will then move to ``folder``."""

    record: Registered
    settings: ApplySettings
    stage: Path
    folder: Path
    warn: Warn
    runner: Runner
    with_map: bool = True
    """Whether a non-rigid VRT or copy comes with a resampled copy."""
    mark: str = ""
    """Stands before each name's suffix."""

    def write_scene(self, raster: CorrectedRaster) -> None:
        """The files of ``output_names``, and the map that a GIS needs if it needs one."""
        scene = raster.scene
        main, *others = output_names(scene, self.settings, self.mark)
        self._write(raster, main)
        if scene.pan:  # it is no layer of a result, and moves as the scene does
            whole = replace(self.record, layers=())
            replace(self, record=whole)._write(corrected_raster_of(whole, scene.pan, raster.is_forced), others[0])
        if self.with_map and not (self.settings.resample or self.settings.tiles) and self._is_nonrigid(raster):
            to_map = replace(self, settings=_FOR_A_GIS, warn=lambda _: None)
            to_map._write(raster, stem(scene.name) + RESAMPLED_SUFFIX)
        for note in scene.notes:
            self.warn(note)

    def _is_nonrigid(self, raster: CorrectedRaster) -> bool:
        """A GIS fits a polynomial to control points, knows of no DEM, and cannot rotate one band against another."""
        correction = raster.correction
        if raster.done:
            return False
        if correction.topography or not isinstance(correction.warp, Linear):
            return True
        is_ragged = raster.scene.misfit_px > _SHOWN_WRONGLY
        return is_ragged or has_rotated_layers(self.record, raster.scene, raster.placement)

    def _write(self, raster: CorrectedRaster, name: str) -> None:
        """Write one output. ``name`` is that of the file, or for tiles of their folder."""
        path, scene, form = self.stage / name, raster.scene, self.settings.written_as
        is_whole = not self.settings.tiles and raster.withheld is None
        if self.settings.resample:
            self._resampled(raster, self.settings.resample, path)
        elif form == "gtiff" and is_whole and geotiff.can_copy_bytes(scene, raster.georef):
            geotiff.copy_bytes(raster.corrected, path)
        elif form == "vrt":
            self._overviews(replace(raster, scene=lasting(scene, self.stage, self.folder)), path, None)
        else:
            check_pixel_count(scene.name, scene.width * scene.height, "copying it")
            raster = replace(raster, scene=lasting(scene, self.stage, self.stage))
            self._overviews(raster, path, geotiff_format(raster.scene, self.warn))
            (self.stage / (stem(scene.name) + SOURCE_SUFFIX)).unlink(missing_ok=True)

    def _resampled(self, raster: CorrectedRaster, method: Resampling, path: Path) -> None:
        ways = plan_warpings(self.record, raster, self.settings)
        scene = with_meaning(self.record, raster.corrected)
        has_empty_bands = sum(len(way.bands) for way in ways) < len(scene.layers)
        form, grid = self.settings.written_as, ways[0].grid
        is_converted = form == "cog" or path.suffix != ".tif"
        plain = path.with_name(f"{path.name}.plain") if is_converted else path
        band_format = geotiff_format(scene, self.warn, has_empty_bands)
        write_resampled(Resampler(scene, ways, method, band_format), plain, self.runner)
        if is_converted:
            geotiff.encode(plain, scene, path, "cog") if form == "cog" else encode_picture(plain, path)
            plain.unlink()
        is_chosen = self.settings.extent or self.settings.crop or raster.withheld is not None or not grid.crs
        if not is_chosen and (share := share_cut_off(raster, (grid, ways[0].shape))) > _WORTH_SAYING:
            said = f"The reference's extent cuts off {share:.0%} of {stem(scene.name)}; --extent target keeps it."
            self.warn(CovgmmWarning("cut_off", said))
        in_pixels = np.array_equal(grid.to_map.matrix, np.eye(2, 3))  # GDAL stores no such geotransform
        check_header(path, Georef() if in_pixels else Georef(grid.crs, matrix_of(grid.to_map)), raster.corrections)

    def _overviews(self, raster: CorrectedRaster, path: Path, band_format: BandFormat | None) -> None:
        """The scene's own pixels, whole or in tiles. Without a ``band_format`` they are VRTs."""
        overviews = {path: _whole_or_site(self.record, raster)}
        if self.settings.tiles:
            path.mkdir()
            suffix = ".tif" if band_format else ".vrt"
            overviews = {path / (name + suffix): overview for name, overview in _tiles(self.record, raster).items()}
        shifts = {} if raster.done else layer_shifts(self.record, raster.scene, raster.placement)
        for file, (georef, part) in overviews.items():
            scene = raster.scene.corrected(georef, raster.corrections)
            folder = None if band_format else self.folder / file.parent.relative_to(self.stage)
            text = vrt_text(scene, folder, part, shifts, band_format, raster.withheld)
            if band_format:
                geotiff.encode(text, scene, file, self.settings.written_as)
            else:
                file.write_text(text, encoding="utf-8", errors="replace")
            check_header(file, georef, raster.corrections)


def output_names(scene: Scene, settings: ApplySettings, mark: str = "") -> list[str]:
    """A raster's main output, then that of its panchromatic band and the copy that a VRT needs, if it has those."""
    suffixes = ["_tiles" if settings.tiles else ".vrt" if settings.written_as == "vrt" else ".tif"]
    if settings.written_as == "picture":
        suffixes = [picture_suffix(scene) or ".tif"]
    if scene.pan:
        suffixes.append(f".pan{suffixes[0]}")
    if settings.written_as == "vrt" and not scene.suits_a_vrt:
        suffixes.append(SOURCE_SUFFIX)
    return [stem(scene.name) + mark + suffix for suffix in suffixes]


def _whole_or_site(record: Registered, raster: CorrectedRaster) -> tuple[Georef, Box | None]:
    """A result for a site gives that part of the scene's pixels alone."""
    if not record.site or raster.withheld is None:
        return raster.georef, None
    site = raster.placement.to_pixels(np.array(record.site), record.crs)
    part = Box.around(site) & Box(np.zeros(2), raster.placement.size)
    if not part.area:
        raise CovgmmError(f"{raster.name}: lies outside the site that was registered; register it on its own")
    return raster.georef.cropped(part.low), part


def lasting(scene: Scene, stage: Path, folder: Path) -> Scene:
    """The scene with pixels that a VRT can point at: its own, or a copy that is written to the stage for ``folder``."""
    if scene.suits_a_vrt:
        return scene
    name = stem(scene.name) + SOURCE_SUFFIX
    with open_pixels(scene) as pixels:
        copy = copy_to_tiff(pixels, stage / name, compress=True)
    return replace(copy, layers=tuple(replace(layer, file=str(folder.absolute() / name)) for layer in copy.layers))


def _tiles(record: Record, raster: CorrectedRaster) -> dict[str, tuple[Georef, Box | None]]:
    """Each accepted tile's own georeferencing and its box of the scene's pixels, by its stem."""
    if raster.done:
        raise CovgmmError(f"{raster.name}: carries the scene's correction already; cut tiles from the original")
    placement, tiles = raster.placement, dict[str, tuple[Georef, Box | None]]()
    for tile in record.tiles:
        edge = placement.to_pixels(ring(tile.bounds[:2], tile.bounds[2:], 4), record.crs)
        part = Box.around(edge) & Box(np.zeros(2), placement.size)
        if tile.status == "ok" and tile.matrix and part.area:
            own = replace(raster.correction, warp=Linear.from_matrix(tile.matrix))
            tiles[f"{stem(raster.name)}_r{tile.row:03}_c{tile.column:03}"] = (
                own.georef(placement).cropped(part.low),
                part,
            )
    return tiles
