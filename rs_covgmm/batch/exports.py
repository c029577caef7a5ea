"""Files that are the parts of one export make one scene."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from rs_covgmm.batch.scenes import JobScene
from rs_covgmm.settings import masks_of
from rs_covgmm.storage.names import part_of_export


def with_exports_joined(scenes: list[JobScene]) -> list[JobScene]:
    """Their companions are joined likewise."""
    wholes, groups = _wholes(scene.target for scene in scenes if not scene.item), defaultdict(list)
    for scene in scenes:
        groups[wholes.get(scene.target) or id(scene)].append(scene)
    return [_joined(whole, parts) if isinstance(whole, str) else parts[0] for whole, parts in groups.items()]


def _wholes(names: Iterable[str]) -> dict[str, str]:
    """The name of the whole export, for each file that is one of its several parts."""
    places = defaultdict[str, dict[str, str]](dict)
    for name in sorted(names):
        if part := part_of_export(name):
            places[part[0]][name] = part[1]
    return {
        name: f"{export}|parts={','.join(parts.values())}"
        for export, parts in places.items()
        for name in parts
        if len(parts) > 1
    }


def _joined(whole: str, parts: list[JobScene]) -> JobScene:
    first, companions = parts[0], {name: folder for part in parts for name, folder in part.companions.items()}
    masks = dict.fromkeys(mask for part in parts for mask in masks_of(part.settings, "target"))
    wholes = _wholes(companions)
    return replace(
        first,
        key=(part_of_export(first.key) or [first.key])[0],
        target=whole,
        companions={wholes.get(name, name): folder for name, folder in companions.items()},
        settings=replace(first.settings, target_mask=tuple(masks)),
    )
