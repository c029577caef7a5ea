"""Find a job's references, targets and companions, and give each target a place under ``out``."""

import glob
import os
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from rs_covgmm.batch.job import STEM, Job
from rs_covgmm.batch.scene import Scene
from rs_covgmm.errors import CovgmmError, redact
from rs_covgmm.raster.files import PLACING_SIDECARS, full_name, is_local, stem
from rs_covgmm.settings import aids_of, masks_of
from rs_covgmm.writeback.history import UNDO_SUFFIX

_RASTERS = (".tif", ".tiff", ".jp2", ".vrt", ".img", ".ntf")
_SIDECARS = (".aux.xml", ".ovr", ".msk", UNDO_SUFFIX, *PLACING_SIDECARS)
_OWN_STEMS = ("summary", "index", "catalog")
_WILDCARD = re.compile(r"[*?[]")
_ESCAPED = re.compile(r"\[([*?[])\]")


def _matches(pattern: str, out: Path) -> list[str]:
    """The files that a pattern or a folder stands for, apart from sidecars and the job's own outputs."""
    if not is_local(pattern):
        return [pattern]
    found, inside_out = [], os.path.realpath(out) + os.sep
    for name in glob.glob(pattern, recursive=True):
        if not os.path.isdir(name):
            found.append(name)
        elif "**" not in pattern:
            below = _matches(os.path.join(glob.escape(name), "**", "*"), out)
            found += [each for each in below if each.lower().endswith(_RASTERS)]
    folders = {folder: os.path.realpath(folder) + os.sep for folder in set(map(os.path.dirname, found))}
    kept = (name for name in found if not folders[os.path.dirname(name)].startswith(inside_out))
    return sorted(name for name in kept if not name.endswith(_SIDECARS))


def _all_matches(patterns: Iterable[str], out: Path) -> list[str]:
    return list(dict.fromkeys(name for pattern in patterns for name in _matches(pattern, out)))


def _literal(pattern: str) -> str:
    return _ESCAPED.sub(r"\1", pattern)


def _root(pattern: str) -> Path:
    """The folder that a pattern's matches all lie in."""
    parts = Path(pattern).parts
    fixed = next((k for k, part in enumerate(parts) if _WILDCARD.search(_ESCAPED.sub("", part))), len(parts))
    path = Path(_literal(str(Path(*parts[:fixed]))))
    return path if fixed < len(parts) or path.is_dir() else path.parent


def find_references(job: Job) -> list[str]:
    if found := _all_matches(job.reference, job.out):
        return found
    raise CovgmmError(
        f"{job.path}: reference matches no file outside out ({_literal(job.reference[0])}); check the path"
    )


def find_scenes(job: Job, references: list[str]) -> list[Scene]:
    """Every scene of the job, still without its references."""
    catalogues = [pattern for pattern in job.targets if redact(pattern).lower().endswith(".json")]
    patterns = [pattern for pattern in job.targets if pattern not in catalogues]
    roots = [_root(pattern) for pattern in patterns if is_local(pattern)]
    root = Path(os.path.commonpath(roots)) if roots else Path(full_name(job.path)).parent
    left_out = {*references, *aids_of(job.settings, "reference", "target"), *_all_matches(job.exclude, job.out)}
    trusted = {*references, *aids_of(job.settings, "reference")}
    names = [name for name in _all_matches(patterns, job.out) if name not in left_out]
    scenes = _without_helpers([_scene(job, name, root, trusted) for name in names])
    if catalogues:
        from rs_covgmm.batch.stac import catalogue_scenes

        found = (scene for name in _all_matches(catalogues, job.out) for scene in catalogue_scenes(job, name))
        scenes += [_with_own_masks(scene) for scene in found if scene.target not in left_out]
    if not scenes:
        raise CovgmmError(f"{job.path}: targets match no file outside out ({_literal(job.targets[0])}); check the path")
    return _kept_apart(scenes, job.out)


def _filled(pattern: str, target: str, escape: bool) -> str:
    """A pattern with the target's stem in it, from the target's folder."""
    quote = glob.escape if escape else str
    name = STEM.sub(lambda part: quote(stem(target).replace(part[1] or "", part[2] or "")), pattern)
    if not is_local(target):
        return f"{redact(target).rpartition('/')[0]}/{name}"
    return os.path.normpath(Path(quote(str(Path(target).parent))) / name)


def _with_own_masks(scene: Scene) -> Scene:
    masks = [str(mask) for mask in masks_of(scene.settings, "target")]
    if not any(map(STEM.search, masks)):
        return scene
    own = tuple(_filled(mask, scene.target, escape=False) if STEM.search(mask) else mask for mask in masks)
    return replace(scene, settings=replace(scene.settings, target_mask=own))


def _mirrored(name: str, root: Path) -> str | None:
    """A file's path below ``out``; None if it lies outside the archive."""
    if not is_local(name):
        return "/".join(part for part in re.split(r"[/:\\]+", redact(name))[1:] if part.strip("."))
    inside = str(root).rstrip(os.sep) + os.sep
    return name.removeprefix(inside).replace(os.sep, "/") if name.startswith(inside) else None


def _scene(job: Job, target: str, root: Path, trusted: set[str]) -> Scene:
    """A pattern for companions may match a ``trusted`` file, which must never be moved."""
    key = _mirrored(target, root) or Path(target).name
    found = _all_matches((_filled(pattern, target, is_local(target)) for pattern in job.companions), job.out)
    found = [name for name in found if name != target and name not in trusted]
    companions = {name: (job.out / (_mirrored(name, root) or key)).parent for name in found}
    return _with_own_masks(replace(job.scene(key, target, (job.out / key).parent), companions=companions))


def _without_helpers(scenes: list[Scene]) -> list[Scene]:
    """Drop targets that are another's companion or mask. Of two that name each other, the first stays."""
    helpers = {scene.target: {*scene.companions, *map(str, masks_of(scene.settings, "target"))} for scene in scenes}
    dropped = {
        other
        for name, others in helpers.items()
        for other in others
        if name < other or name not in helpers.get(other, ())
    }
    return [scene for scene in scenes if scene.target not in dropped]


def _kept_apart(scenes: list[Scene], out: Path) -> list[Scene]:
    """Files whose outputs would share a name, such as a.tif and a.jp2, each get a folder named after their suffix."""

    def place(name: str, folder: Path) -> tuple[str, str]:
        return str(folder).casefold(), stem(name).casefold()

    def files(scene: Scene) -> list[tuple[str, Path]]:
        return [(scene.target, scene.folder), *scene.companions.items()]

    def apart(name: str, folder: Path) -> Path:
        return folder / (Path(redact(name)).suffix[1:] or "_") if wanted[place(name, folder)] > 1 else folder

    wanted = Counter(place(*file) for scene in scenes for file in files(scene))
    wanted.update(place(name, out) for name in _OWN_STEMS)
    if max(wanted.values()) == 1:
        return scenes
    owners: dict[tuple[str, str], Scene] = {}
    placed, keys = [], Counter[str]()
    for given in scenes:
        companions = {name: apart(name, folder) for name, folder in given.companions.items()}
        keys[given.key] += 1
        key = given.key if keys[given.key] == 1 else f"{given.key} ({keys[given.key]})"
        scene = replace(given, key=key, folder=apart(given.target, given.folder), companions=companions)
        for name, folder in files(scene):
            if (owner := owners.setdefault(place(name, folder), scene)).key != scene.key:
                clash = f"{name}: its outputs would replace those of {owner.key}; rename it, or narrow companions"
                scene = replace(scene, problem=clash)
        placed.append(scene)
    return placed
