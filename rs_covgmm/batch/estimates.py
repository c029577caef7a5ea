"""Estimates are stored under a digest of what they were measured on, so that nothing is matched twice.

One is a result with its matches. A scene's outputs can be made from it again, under whatever names its inputs now have.
"""

import io
import zipfile
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from rs_covgmm.batch.build.manifests import HIDDEN, key_of
from rs_covgmm.batch.scenes import JobScene
from rs_covgmm.batch.versions import Versions
from rs_covgmm.errors import CovgmmError
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.reading import parse_record
from rs_covgmm.formats.record import Finished, InputRecord
from rs_covgmm.formats.stored import to_json
from rs_covgmm.inputs.naming import stem
from rs_covgmm.raster.dem_folders import dem_files
from rs_covgmm.registration.verdict.recording import stated_settings
from rs_covgmm.settings import COPERNICUS, Role, Settings, dems_of
from rs_covgmm.storage.addresses import public
from rs_covgmm.storage.names import parts_of
from rs_covgmm.storage.stores import Store
from rs_covgmm.writeback.history import stat_of

_FOLDER = f"{HIDDEN}/estimates"


class StoredEstimate(NamedTuple):
    record: Finished
    matches: MatchTable


def estimate_key(scene: JobScene, versions: Versions, with_references: bool = True) -> str:
    """A digest of all that matching a scene depends on. A file's name counts, since it may say what the file holds."""
    images = [scene.target, *(scene.references if with_references else ())]
    return key_of(
        [(stem(name), versions[name, scene.trusts(name)].content) for name in images],
        [versions[name, scene.trusts(name)].content for name in scene.ancillary],
        scene.item and scene.stated(scene.target) | {"name": None},
        settings_key(scene.settings),
        *filter(None, [scene.corrected_stat]),
    )


def settings_key(settings: Settings) -> str:
    """A digest of the matching settings, without the paths of masks and DEMs.

    Settings at their defaults add nothing, so that new ones can come.
    """
    return _settings_key(_ByIdentity(settings))


class _ByIdentity(NamedTuple):
    """Most scenes share one ``Settings``, which may hold lists."""

    settings: Settings

    def __hash__(self) -> int:
        return id(self.settings)


@lru_cache(maxsize=4)
def _settings_key(given: _ByIdentity) -> str:
    stated, usual = stated_settings(replace(given.settings, sign=None)), stated_settings(Settings())
    stated |= {name: len(stated[name]) or [] for name in ("reference_mask", "target_mask")}
    stated |= {name: "a file" for name in ("dem", "stable") if stated[name] and COPERNICUS not in stated[name]}
    stated |= {"site": "a file"} if isinstance(stated["site"], str) else {}
    return key_of({name: value for name, value in stated.items() if value != usual[name]})


def load_estimate(store: Store, key: str) -> StoredEstimate | None:
    """The estimate that is stored under a key; None if it is absent or damaged."""
    if stored := store.read(f"{_FOLDER}/{key}"):
        with (
            suppress(CovgmmError, ValueError, KeyError, EOFError, zipfile.BadZipFile),
            np.load(io.BytesIO(stored)) as arrays,
        ):
            columns = dict(arrays)
            return StoredEstimate(parse_record(columns.pop("record").tobytes(), key), MatchTable(**columns))
    return None


def save_estimate(store: Store, key: str, estimate: StoredEstimate) -> None:
    record, packed = np.frombuffer(to_json(estimate.record).encode(), np.uint8), io.BytesIO()
    np.savez_compressed(packed, record=record, **vars(estimate.matches))
    store.put(f"{_FOLDER}/{key}", packed.getvalue())


def pin_estimate(store: Store, estimate: StoredEstimate) -> str:
    """Store one that a person has made or accepted under a name of its own, which no matching writes to."""
    save_estimate(store, key := key_of("pinned", estimate.record), estimate)
    return key


def remove_other_estimates(store: Store, in_use: Collection[str | None]) -> None:
    store.remove(name for name in store.below(_FOLDER) if name.rpartition("/")[2] not in in_use)


def renamed(record: Finished, target: str, references: Sequence[str], settings: Settings | None) -> Finished:
    """A record with the names that its inputs have now. The masks and the DEM are those of the ``settings``."""
    stated = stated_settings(settings) if settings else record.settings
    ancillary = [*stated["reference_mask"], *stated["target_mask"], *filter(None, [stated.get("stable")])]
    ancillary += map(public, dem_files(dems_of(settings))) if settings else ()

    def moved(image: InputRecord, name: str, role: Role) -> InputRecord:
        if public(name) != image.path:
            image = replace(
                image, path=public(name), fingerprint=stat_of(name, role == "reference") if settings else None
            )
        return replace(image, masks=tuple(_namesake(each, ancillary) for each in image.masks))

    def reference_now(number: int, image: InputRecord) -> str:
        is_in_order = len(references) == len(record.references) and not record.series
        return references[number] if is_in_order else _namesake(image.path, references)

    files = {
        key: [_namesake(each, ancillary) for each in record.settings[key]] for key in ("reference_mask", "target_mask")
    }
    files |= {key: stated[key] for key in ("dem", "stable", "site") if record.settings.get(key) and stated.get(key)}
    return replace(
        record,
        target=moved(record.target, target, "target"),
        references=tuple(
            moved(each, reference_now(at, each), "reference") for at, each in enumerate(record.references)
        ),
        settings=record.settings | files,
        terrain=record.terrain
        and replace(record.terrain, dem=tuple(_namesake(each, ancillary) for each in record.terrain.dem)),
    )


def _namesake(name: str, choices: Sequence[str]) -> str:
    """The choice whose path ends most like this name; or the name itself, if none has its file's name."""

    def shared(other: str) -> int:
        ends = zip(parts_of(name)[::-1], parts_of(other)[::-1], strict=False)
        return len(list(takewhile(lambda pair: pair[0] == pair[1], ends)))

    return max((each for each in choices if shared(each)), key=shared, default=name)
