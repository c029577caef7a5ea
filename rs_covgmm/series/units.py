"""What ``--per-layer`` gives a correction of its own: each date of a cube, or else each band."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace

from rs_covgmm.inputs.scene import Scene


@dataclass(frozen=True)
class Unit:
    """Layers that were taken together. Band numbers are the whole scene's."""

    bands: tuple[int, ...]
    seen: tuple[int, ...]
    """Those that matching sees: its own, and what masks them."""

    def of(self, scene: Scene) -> Scene:
        return replace(scene, layers=tuple(map(scene.layer, self.seen)))


def units_of(scene: Scene) -> list[Unit]:
    """In the order of their first bands. Every band but an alpha band is in one."""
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
