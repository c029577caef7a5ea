"""The layers of a file that get a correction of their own: each date of a cube, or else each band or group of bands."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace

from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.pixels import open_pixels
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.raster.band_offsets import coinciding_bands
from rs_covgmm.raster.band_volumes import BandVolumes


@dataclass(frozen=True)
class Unit:
    """Layers that were taken together. Band numbers are the whole scene's."""

    bands: tuple[int, ...]
    seen: tuple[int, ...]
    """The bands that matching sees: its own, and what masks them."""
    slack: float = 0.0
    """Pixels: the most that any of its bands lies off those."""

    def of(self, scene: Scene) -> Scene:
        return replace(scene, layers=tuple(map(scene.layer, self.seen)))


def units_of(scene: Scene) -> list[Unit]:
    """A scene's dates or bands, in the order of their first bands. Every band but an alpha band is in one."""
    dates = {scene.layer(band).date for band in scene.image_bands} - {None}
    groups: dict[object, list[int]] = defaultdict(list)
    repeats = Counter[str]()  # two scenes of one day have one date, and are told apart by their order
    for band in scene.image_bands:
        layer = scene.layer(band)
        groups[(layer.date, repeats[layer.label]) if layer.date and len(dates) > 1 else band].append(band)
        repeats[layer.label] += 1
    pictures = {key: tuple(bands) for key, bands in groups.items()}
    coded = [band for band in scene.bands if band not in scene.image_bands]
    for band in (band for band in coded if scene.layer(band).role != "alpha"):
        layer = scene.layer(band)
        key = layer.date, repeats[layer.label]
        groups[key if key in groups else next(iter(groups))].append(band)
        repeats[layer.label] += 1

    def masks(first: int) -> list[int]:
        return [band for band in coded if scene.layer(band).date in (None, scene.layer(first).date)]

    return [Unit(tuple(groups[key]), (*bands, *masks(bands[0]))) for key, bands in pictures.items()]


def joined_units(scene: Scene, part: Box, nodata: float | None, leader: int | None) -> list[Unit]:
    """The scene's units, with bands that coincide within a box of its pixels as one. Dates are never joined.

    Each group is matched by its first band, or by the ``leader`` if it has that.
    """
    units = units_of(scene)
    if len(units) < len(scene.image_bands) or len(scene.dates) > 1:
        return units
    by_band = {unit.bands[0]: unit for unit in units}
    with open_pixels(scene) as pixels:
        groups = coinciding_bands(BandVolumes(pixels, part, nodata))
    if len(groups) == 1:  # they were found apart, so this finer comparison has missed something
        return units
    joined = []
    for group in groups:
        matched = leader if leader and leader in group else min(group)
        bands = (*by_band[matched].bands, *(band for each in group if each != matched for band in by_band[each].bands))
        joined.append(Unit(bands, by_band[matched].seen, max(group.values()) + group[matched]))
    return joined
