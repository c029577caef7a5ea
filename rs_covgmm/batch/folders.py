"""Where each scene's outputs go below ``out``: the archive's folders are mirrored, and no two files share a name."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import chain, count
from pathlib import Path, PurePath

from rs_covgmm.batch.scenes import JobScene
from rs_covgmm.errors import redact
from rs_covgmm.inputs.naming import stem
from rs_covgmm.storage.names import (
    container_of,
    in_bucket,
    is_local,
    parts_of,
    place_of,
    shortened,
    subdataset,
    with_options,
)

_OWN_STEMS = ("summary", "index", "catalog")
_OWN_FILES = re.compile(
    r"(summary\.(csv|gpkg)|ledger\.sqlite)(-\w+)?|index\.html|catalog\.json"
    r"|cube\.zarr|mosaic\.vrt|\.lock|\.lease|\.job|\.incoming",
    re.I,
)


def shared_folder(roots: Sequence[PurePath]) -> PurePath | None:
    """The deepest folder that holds them all. On Windows there is none if they lie on different drives."""
    first = roots[0]
    return next((up for up in (first, *first.parents) if all(root.is_relative_to(up) for root in roots)), None)


def mirrored(name: str, root: PurePath | None, flavour: type[PurePath] = PurePath) -> str | None:
    """A file's path below ``out``; None if it lies outside the archive. With no root, each drive is a folder."""
    if inner := subdataset(name):
        container = mirrored(inner.file, root, flavour)
        return container and ":".join([container, *re.findall(r"[\w.-]+", inner.driver + inner.part)[1:]])
    if root and in_bucket(name) and place_of(name).is_relative_to(root):
        return place_of(name).relative_to(root).as_posix()
    if not is_local(name):
        return "/".join(part for part in re.split(r"[/:\\]+", redact(name))[1:] if part.strip("."))
    path = flavour(name)
    if root is None:
        return "/".join([*re.findall(r"[\w.$-]+", path.drive), *path.parts[1:]])
    return path.relative_to(root).as_posix() if path.is_relative_to(root) else None


def kept_apart(scenes: list[JobScene], out: Path, has_mosaic: bool) -> list[JobScene]:
    """Files whose outputs would share a name, such as a.tif and a.jp2, each get a folder named after their suffix."""

    def files(scene: JobScene) -> list[tuple[str, Path]]:
        return [(scene.target, scene.folder), *scene.companions.items()]

    def apart(name: str, folder: Path) -> Path:
        return folder / (_suffix(name) or "_") if wanted[_place(name, folder)] > 1 else folder

    @cache
    def usable(folder: Path) -> Path:
        """A folder's name, changed if it is that of one of the job's own files or is longer than a disk allows."""
        first, *rest = [*map(shortened, folder.relative_to(out).parts)] or [""]
        return out.joinpath(f"{first}_" if _OWN_FILES.fullmatch(first) else first, *rest)

    scenes = [
        replace(scene, folder=usable(scene.folder), companions=_namesakes_apart(scene, usable)) for scene in scenes
    ]
    wanted = Counter(_place(*file) for scene in scenes for file in files(scene))
    wanted.update(_place(name, out) for name in (*_OWN_STEMS, *["mosaic"] * has_mosaic))
    if max(wanted.values()) == 1 and len({scene.key for scene in scenes}) == len(scenes):
        return scenes
    owners: dict[tuple[str, str], str] = {}
    placed, keys = [], Counter[str]()
    for given in scenes:
        companions = {name: apart(name, folder) for name, folder in given.companions.items()}
        keys[given.key] += 1
        key = given.key if keys[given.key] == 1 else f"{given.key} ({keys[given.key]})"
        scene = replace(given, key=key, folder=apart(given.target, given.folder), companions=companions)
        for name, folder in files(scene):
            if owner := owners.get(_place(name, folder)):
                clash = f"{name}: its outputs would replace those of {owner}; rename it, or narrow companions"
                scene = scene.refused(clash)
            owners.setdefault(_place(name, folder), key)
        placed.append(scene)
    return placed


def own_folder(scene: JobScene) -> JobScene:
    """A scene whose outputs would have the names of those of one that has gone."""
    below = _suffix(scene.target) or "_"
    companions = {name: folder / below for name, folder in scene.companions.items()}
    return replace(scene, folder=scene.folder / below, companions=companions)


def _namesakes_apart(scene: JobScene, usable: Callable[[Path], Path]) -> dict[str, Path]:
    """A companion with the very name of another of the scene's files goes into a folder named after its own.

    Sentinel-2 on AWS has R10m/B04.jp2, R20m/B04.jp2 and R60m/B04.jp2.
    """

    def file_in(name: str, folder: Path) -> tuple[str, ...]:
        return *_place(name, folder), _suffix(name).casefold()

    taken, companions = {file_in(scene.target, usable(scene.folder))}, {}
    for name, folder in scene.companions.items():
        parent = re.sub(r"[^\w -]", "_", ["", *parts_of(name)][-2]) or "_"
        choices = map(usable, chain([folder, folder / parent], (folder / f"{parent}_{number}" for number in count(2))))
        companions[name] = next(choice for choice in choices if file_in(name, choice) not in taken)
        taken.add(file_in(name, companions[name]))
    return companions


def _place(name: str, folder: Path) -> tuple[str, str]:
    """What two files must not share, on a disk that ignores case too."""
    return str(folder).casefold(), stem(name).casefold()


def _suffix(name: str) -> str:
    return Path(redact(container_of(with_options(name).source))).suffix[1:]
