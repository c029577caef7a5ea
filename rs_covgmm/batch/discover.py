"""Find a job's references, and its scenes: each a target with its masks, its companions and a place under ``out``."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path, PurePath

from rs_covgmm.batch.companions import Claims, Warn, beside
from rs_covgmm.batch.folders import kept_apart, mirrored, shared_folder
from rs_covgmm.batch.job import STEM, Job, StacSearch
from rs_covgmm.batch.task import Listed, SceneTask
from rs_covgmm.errors import CovgmmError, redact
from rs_covgmm.inputs.patterns import literal, matches, root_of
from rs_covgmm.raster.dem import dem_files
from rs_covgmm.settings import Settings, aids_of, dems_of, masks_of
from rs_covgmm.storage.names import full_name, is_local, parts_of, subdataset

_PAGES = re.compile(r"\.json$|://.*/(search|items)/?$", re.IGNORECASE)


def _files(job: Job, key: str, patterns: Iterable[str], warn: Warn, products: bool = True) -> list[str]:
    """All that the patterns of one key match."""
    found = {pattern: matches(pattern, job.out, products) for pattern in patterns}
    for pattern in (pattern for pattern, names in found.items() if not names):
        warn(f"{key} {literal(pattern)} matches no file; check the pattern")
    return list(dict.fromkeys(name for names in found.values() for name in names))


def _sorted_out(job: Job, key: str, warn: Warn) -> tuple[list[str], list[str | StacSearch]]:
    """A key's patterns of images, and its STAC sources."""
    given = getattr(job, key)
    named = [each for each in given if isinstance(each, str)]
    catalogues = [pattern for pattern in named if _PAGES.search(redact(pattern))]
    searches = [each for each in given if isinstance(each, StacSearch)]
    return [pattern for pattern in named if pattern not in catalogues], [*_files(job, key, catalogues, warn), *searches]


def _nothing(job: Job, key: str) -> CovgmmError:
    first, verb = getattr(job, key)[0], "match" if key == "targets" else "matches"
    if isinstance(first, StacSearch):
        return CovgmmError(f"{job.path}: the search for {key} finds no item at {first.api}; widen it")
    return CovgmmError(f"{job.path}: {key} {verb} no file outside out ({literal(first)}); check the path")


def find_references(job: Job, warn: Warn, listed: Listed) -> list[str]:
    warnings: list[str] = []
    patterns, catalogues = _sorted_out(job, "reference", warnings.append)
    found = _files(job, "reference", patterns, warnings.append)
    if catalogues:
        from rs_covgmm.batch.stac.catalogues import catalogue_references

        found += [name for each in catalogues for name in catalogue_references(job, each, warnings.append, listed)]
    if job.reference and not found:
        raise _nothing(job, "reference")
    for warning in warnings:
        warn(warning)
    return list(dict.fromkeys(found))


def find_scenes(job: Job, references: list[str], warn: Warn, listed: Listed) -> list[SceneTask]:
    """Every scene of the job, still without its references."""
    products = not (job.apply and job.apply.in_place)  # a product is never changed, but each of its files can be
    warnings: list[str] = []
    patterns, catalogues = _sorted_out(job, "targets", warnings.append)
    trusted = {*references, *aids_of(job.settings, "reference"), *dem_files(dems_of(job.settings))}
    excluded = _files(job, "exclude", job.exclude, warnings.append, products)
    left_out = {*trusted, *aids_of(job.settings, "target"), *excluded}
    targets = [name for name in _files(job, "targets", patterns, warnings.append, products) if name not in left_out]
    scenes = _file_scenes(job, targets, _archive_root(job, patterns, targets), trusted, warnings.append)
    if catalogues:
        scenes += _item_scenes(job, catalogues, left_out, trusted, warnings.append, listed)
    if not scenes:
        raise _nothing(job, "targets")
    for warning in warnings:
        warn(warning)
    return kept_apart(scenes, job.out)


def _archive_root(job: Job, patterns: list[str], targets: list[str]) -> PurePath | None:
    """The folder that ``out`` mirrors. Subdatasets count only where there are no plain files."""
    files = [pattern for pattern in patterns if is_local(pattern)]
    containers = [inner.file for inner in map(subdataset, patterns) if inner and is_local(inner.file)]
    roots = [root_of(pattern) for pattern in files or containers]
    roots = [root.parent if str(root) in targets else root for root in roots]  # a product that is a folder
    return shared_folder(roots) if roots else Path(full_name(job.path)).parent


def _file_scenes(job: Job, targets: list[str], root: PurePath | None, trusted: set[str], warn: Warn) -> list[SceneTask]:
    claims, settings = Claims(job, targets, trusted), {name: _with_own_masks(job.settings, name) for name in targets}
    helpers = {name: {*claims.of[name], *map(str, masks_of(settings[name], "target"))} for name in targets}
    scenes = []
    for target, companions in claims.settle(_without_helpers(helpers), warn).items():
        key = mirrored(target, root) or parts_of(target)[-1]
        folders = {name: (job.out / (mirrored(name, root) or key)).parent for name in companions}
        scene = job.scene(key, target, (job.out / key).parent)
        scenes.append(replace(scene, companions=folders, settings=settings[target]))
    return scenes


def _item_scenes(
    job: Job, catalogues: list[str | StacSearch], left_out: set[str], trusted: set[str], warn: Warn, listed: Listed
) -> list[SceneTask]:
    from rs_covgmm.batch.stac.catalogues import catalogue_scenes

    found = [
        scene for name in catalogues for scene in catalogue_scenes(job, name, listed) if scene.target not in left_out
    ]
    uses = Counter(name for scene in found for name in (scene.target, *scene.companions))
    shared = {name for name, count in uses.items() if count > 1} if job.apply and job.apply.in_place else set()
    for name in sorted(shared.intersection(name for scene in found for name in scene.companions)):
        warn(f"{redact(name)} is an asset of {uses[name]} items, and is left untouched")
    return [
        replace(
            scene,
            settings=_with_own_masks(scene.settings, scene.target),
            companions={
                name: at for name, at in scene.companions.items() if name not in trusted and name not in shared
            },
        )
        for scene in found
    ]


def _with_own_masks(settings: Settings, target: str) -> Settings:
    masks = [str(mask) for mask in masks_of(settings, "target")]
    if not any(map(STEM.search, masks)):
        return settings
    return replace(settings, target_mask=tuple(beside(target, mask) if STEM.search(mask) else mask for mask in masks))


def _without_helpers(helpers: dict[str, set[str]]) -> list[str]:
    """Drop targets that are another's companion or mask. Of two that name each other, the first stays."""
    dropped = {
        other
        for name, others in helpers.items()
        for other in others
        if name < other or name not in helpers.get(other, ())
    }
    return [name for name in helpers if name not in dropped]
