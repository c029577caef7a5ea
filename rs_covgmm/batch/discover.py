"""Find a job's references, and its scenes: each a target with its masks, its companions and a place under ``out``."""

import glob
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import PurePath

from rs_covgmm.batch.companions import Claims, Warn, beside
from rs_covgmm.batch.exports import with_exports_joined
from rs_covgmm.batch.folders import kept_apart, mirrored, shared_folder
from rs_covgmm.batch.job import STEM, Job
from rs_covgmm.batch.job_file import StacSearch
from rs_covgmm.batch.own_references import Partner, by_name, by_pattern, read_pairs, without_borrowed
from rs_covgmm.batch.scene_names import SceneNames
from rs_covgmm.batch.scenes import JobScene
from rs_covgmm.errors import CovgmmError, redact
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.patterns import is_ungeoreferenced_image, literal, root_of
from rs_covgmm.inputs.stac_pages import Listed, is_catalogue
from rs_covgmm.raster.dem_folders import dem_files
from rs_covgmm.settings import Settings, ancillary_of, dems_of, masks_of
from rs_covgmm.storage.names import in_bucket, is_local, parts_of, subdataset


def _files(job: Job, key: str, patterns: Iterable[str], warn: Warn, products: bool = True) -> list[str]:
    """All that the patterns of one key match."""
    found = {pattern: job.matches(pattern, products) for pattern in patterns}
    for pattern in (pattern for pattern, names in found.items() if not names):
        if job.outputs.is_audit and key == "targets":  # which would pass without it
            raise CovgmmError(f"{literal(pattern)}: matches no file; check the path")
        warn(f"{key} {literal(pattern)} matches no file; check the pattern")
    return list(dict.fromkeys(name for names in found.values() for name in names))


def _sorted_out(job: Job, key: str, warn: Warn) -> tuple[list[str], list[str | StacSearch]]:
    """A key's patterns of images, and its STAC sources."""
    given = getattr(job, key)
    named = [each for each in given if isinstance(each, str)]
    catalogues = [pattern for pattern in named if is_catalogue(pattern)]
    searches = [each for each in given if isinstance(each, StacSearch)]
    return [pattern for pattern in named if pattern not in catalogues], [*_files(job, key, catalogues, warn), *searches]


def _nothing(job: Job, key: str) -> CovgmmError:
    if job.pairs:
        return CovgmmError(f"{job.path}: excludes all its pairs; narrow exclude")
    first, verb = getattr(job, key)[0], "match" if key == "targets" else "matches"
    if isinstance(first, StacSearch):
        return CovgmmError(f"{job.path}: the search for {key} finds no item at {first.api}; widen it")
    return CovgmmError(f"{job.path}: {key} {verb} no file outside out ({literal(first)}); check the path")


def find_references(job: Job, warn: Warn, listed: Listed) -> list[str]:
    warnings: list[str] = []
    patterns, catalogues = _sorted_out(job, "reference", warnings.append)
    if _own_patterns(job):
        return []
    found = _files(job, "reference", patterns, warnings.append)
    if catalogues:
        from rs_covgmm.batch.stac.catalogues import catalogue_references

        found += [name for each in catalogues for name in catalogue_references(job, each, warnings.append, listed)]
    if job.reference and not found:
        raise _nothing(job, "reference")
    for warning in warnings:
        warn(warning)
    return list(dict.fromkeys(found))


def _own_patterns(job: Job) -> list[str]:
    """The job's patterns that name each target's own reference."""
    patterns = [each for each in job.reference if isinstance(each, str) and STEM.search(each)]
    if patterns and (len(patterns) < len(job.reference) or job.joint):
        raise CovgmmError(f"{job.path}: {{stem}} pairs each target with one reference; leave out other ones, and joint")
    return patterns


def find_scenes(job: Job, references: list[str], warn: Warn, report: Listed, may_be_none: bool) -> list[JobScene]:
    """Every scene of the job. One that has a reference of its own has it already."""
    products = not job.outputs.in_place  # a product is never changed, but each of its files can be
    warnings: list[str] = []
    patterns, catalogues = _sorted_out(job, "targets", warnings.append)
    trusted = {*references, *ancillary_of(job.settings, "reference"), *dem_files(dems_of(job.settings))}
    excluded = _files(job, "exclude", job.exclude, warnings.append, products)
    left_out = {*trusted, *ancillary_of(job.settings, "target"), *excluded}
    listed = read_pairs(job.pairs, job) if job.pairs else []
    named = [each.target for each in listed] or _files(job, "targets", patterns, warnings.append, products)
    targets = [name for name in dict.fromkeys(named) if name not in left_out]
    items = _item_scenes(job, catalogues, left_out, trusted, warnings.append, report) if catalogues else []
    partners = listed or _partners(job, references, [*targets, *(scene.target for scene in items)])
    trusted |= {each.reference for each in partners if each.reference}
    if not job.pairs:
        targets = [name for name in targets if name not in trusted]
    if job.pairs:  # its own folder counts, so that further rows seldom change the layout
        patterns = [glob.escape(name) for name in (job.pairs.as_posix(), *targets)]
    root = _archive_root(job, patterns, targets)
    scenes = [*_file_scenes(job, targets, root, trusted, warnings.append), *items]
    scenes = list(_with_partners(scenes, partners, trusted)) if partners else with_exports_joined(scenes)
    scenes = _with_own_settings(job, scenes, warnings.append)
    if not (scenes or may_be_none):
        raise _nothing(job, "targets")
    for warning in warnings:
        warn(warning)
    return kept_apart(scenes, job.out, job.outputs.mosaic)


def _partners(job: Job, references: list[str], targets: list[str]) -> list[Partner]:
    """None, if the references are there for all targets."""
    if patterns := _own_patterns(job):
        return without_borrowed(list(by_pattern(job, patterns, targets)))
    if len(references) > 1 and not job.joint and all(map(is_ungeoreferenced_image, references)):
        return without_borrowed(list(by_name(references, targets)))
    return []


def _with_partners(scenes: list[JobScene], partners: list[Partner], trusted: set[str]) -> Iterator[JobScene]:
    """A table may pair a target with several references. Each of those pairs goes in a folder named after that."""
    of_target = defaultdict(list)
    for partner in partners:
        of_target[partner.target].append(partner)
    for scene in scenes:
        own = of_target[scene.target]
        for partner in own:
            references = (partner.reference,) if partner.reference and not partner.problem else ()
            paired = replace(scene.refused(partner.problem) if partner.problem else scene, references=references)
            if scene.in_place and (len(own) > 1 or scene.target in trusted):
                paired = paired.refused(f"{scene.target}: is in several pairs; leave out in_place")
            if len(own) > 1:
                below = stem(partner.reference or "none")
                companions = {name: folder / below for name, folder in scene.companions.items()}
                paired = replace(
                    paired, key=f"{scene.key} to {below}", folder=scene.folder / below, companions=companions
                )
            yield paired


def _with_own_settings(job: Job, scenes: list[JobScene], warn: Warn) -> list[JobScene]:
    changes, names = {}, SceneNames({scene.key: scene.target for scene in scenes} if job.own_settings else {}, job.home)
    for name, own in job.own_settings.items():
        if key := names.key_of(name, job.path):
            changes[key] = own
        else:
            warn(f'[scenes."{name}"] names no scene of this job; check the name')
    return [
        replace(scene, settings=_with_own_masks(replace(scene.settings, **changes[scene.key]), scene.target))
        if scene.key in changes
        else scene
        for scene in scenes
    ]


def _archive_root(job: Job, patterns: list[str], targets: list[str]) -> PurePath | None:
    """The folder that ``out`` mirrors. Subdatasets count only where there are no plain files."""
    named = set(targets)
    files = [pattern for pattern in patterns if is_local(pattern)]
    if not files and any(in_bucket(each) and (job.pairs or each not in named) for each in patterns):
        files = list(filter(in_bucket, patterns))  # single objects keep their whole address, as other URLs do
    containers = [inner.file for inner in map(subdataset, patterns) if inner and is_local(inner.file)]
    roots = [root_of(pattern) for pattern in files or containers]
    roots = [root.parent if str(root) in named else root for root in roots]  # a product that is a folder
    return shared_folder(list(dict.fromkeys(roots))) if roots else job.home


def _file_scenes(job: Job, targets: list[str], root: PurePath | None, trusted: set[str], warn: Warn) -> list[JobScene]:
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
) -> list[JobScene]:
    from rs_covgmm.batch.stac.catalogues import catalogue_scenes

    found = [
        scene for name in catalogues for scene in catalogue_scenes(job, name, listed) if scene.target not in left_out
    ]
    uses = Counter(name for scene in found for name in (scene.target, *scene.companions))
    shared = {name for name, count in uses.items() if count > 1} if job.outputs.in_place else set()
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
