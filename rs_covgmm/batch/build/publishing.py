"""The one rule of ownership in ``out``.

What a step wrote and nobody has changed may be replaced. What has been changed is set aside, and anything else is
refused. The new manifest is stored beside the old one before any file moves, so after a kill each file is known as one
of the two's.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from itertools import count
from pathlib import Path, PurePosixPath

from rs_covgmm.batch.build.checksums import checksum_of, holds_only_statistics
from rs_covgmm.batch.build.manifests import MANIFESTS, File, Manifest
from rs_covgmm.errors import CovgmmError
from rs_covgmm.storage.atomic import SIDECARS, sidecars_of
from rs_covgmm.storage.names import address_of
from rs_covgmm.storage.stores import Store

NEXT = ".next"
"""Ends the name of a manifest whose files are being put in place."""


def present_checksum(store: Store, name: str, stamp: str, known: File | None) -> str:
    """The checksum of a file that exists. It is read only if its stamp is not the ``known`` one."""
    if known and known.stamp == stamp:
        return known.checksum
    with store.fetched(name) as path:
        return checksum_of(path)


def stored_manifest(store: Store, step: str) -> Manifest | None:
    """A step's manifest, for a writer. If a kill has left two, they become one of the files as they now are."""
    names = f"{MANIFESTS}/{step}", f"{MANIFESTS}/{step}{NEXT}"
    present = store.stamps(names)
    old, new = (Manifest.decoded(store.read(name), store.out / name) if name in present else None for name in names)
    return save_manifest(store, _settled(store, old, new)) if new else old


def save_manifest(store: Store, manifest: Manifest) -> Manifest:
    stamp = store.put(f"{MANIFESTS}/{manifest.name}", manifest.encoded())
    store.remove([f"{MANIFESTS}/{manifest.name}{NEXT}"])
    return replace(manifest, stamp=stamp)


def announce(store: Store, manifest: Manifest) -> None:
    """Store what is about to be written."""
    store.put(f"{MANIFESTS}/{manifest.name}{NEXT}", manifest.encoded())


def _settled(store: Store, old: Manifest | None, new: Manifest) -> Manifest:
    earlier = old.files if old else {}
    stamps, files = store.stamps({*earlier, *new.files}), dict[str, File]()
    for name, stamp in stamps.items():
        checksum = present_checksum(store, name, stamp, earlier.get(name))
        if name in new.files and new.files[name].checksum == checksum:
            files[name] = new.files[name]._replace(stamp=stamp)
        elif name in earlier:
            files[name] = earlier[name]
    lacking = {
        file.part
        for listed in (earlier, new.files)
        for name, file in listed.items()
        if name not in files or files[name].part != file.part
    }
    files = {name: file._replace(part="") if file.part in lacking else file for name, file in files.items()}
    has_arrived = files.keys() == new.files.keys() and all(files[n].checksum == new.files[n].checksum for n in files)
    row = new.row if has_arrived or not old else old.row
    return replace(new, key="", files=files, row=row, is_whole=False)


def refuse_foreign(store: Store, names: Iterable[str], ours: Collection[str]) -> None:
    for name in sorted(store.stamps(name for name in names if name not in ours)):
        raise _foreign(store, name)


def _foreign(store: Store, name: str) -> CovgmmError:
    place = address_of(store.out / name)
    return CovgmmError(f"{place}: exists, and this job did not write it; move it, or choose another out")


def publish(store: Store, staged: Mapping[str, Path], new: Manifest, old: Manifest | None, adopts: bool) -> Manifest:
    """Put a step's ``staged`` files in place of its old ones. Those of ``new`` that are not staged stay as they are.

    If it ``adopts``, files of others that are in its way are set aside. Returns the manifest as it is stored.
    """
    ours, files = old.files if old else {}, dict(new.files)
    leaving = [name for name in ours if name not in files]
    beside = [each.as_posix() for each in sidecars_of(map(Path, (*staged, *leaving)))]
    stamps = store.stamps([*staged, *leaving, *beside])
    if not adopts:
        refuse_foreign(store, stamps.keys() & staged, ours)
    touched = [name for name in (*staged, *leaving) if name in stamps]
    checksums = {name: present_checksum(store, name, stamps[name], ours.get(name)) for name in touched}
    same = {name for name in staged if checksums.get(name) == files[name].checksum}
    edited = [name for name in touched if name not in same and not _is_ours(ours.get(name), checksums[name])]
    stale_sidecars = [name for name in beside if name in stamps and name not in (*files, *ours, *_beside(same))]

    announce(store, new)
    for name in stale_sidecars:
        is_derived = name.endswith(".aux.xml") and holds_only_statistics(store.read(name) or b"")
        store.remove([name]) if is_derived else store.rename(name, _aside(store, name))
    for name in edited:
        store.rename(name, _aside(store, name))
    coming = sorted(staged.keys() - same, key=lambda name: (name.endswith(".json"), name))
    # A result's JSON is the first to go and the last to come, so that where it is, the rest belongs to it.
    store.remove(name for name in (*coming[-1:], *leaving) if name in stamps and name.endswith(".json"))
    store.remove(name for name in leaving if name in stamps)
    stamps |= {name: store.put(name, staged[name]) for name in coming}
    return _saved(store, new, {name: stamps[name] for name in staged})


def publish_folder(
    store: Store, staged: Mapping[str, Path], new: Manifest, old: Manifest | None, folder: str
) -> Manifest:
    """Publish a step whose files are one folder, which is replaced or set aside as a whole."""
    ours, stamps = old.files if old else {}, store.below(folder)
    if not ours and (stamps or store.stamps([folder])):
        raise _foreign(store, folder)
    added = sorted({name.split("/")[1] for name in stamps} - {name.split("/")[1] for name in (*ours, *new.files)})
    if added := [name for name in added if not name.startswith(".") and not name.endswith(".aux.xml")]:
        place = address_of(store.out / folder)
        raise CovgmmError(f"{place}: holds {added[0]}, which this job did not write; give that a store of its own")
    checksums = {name: present_checksum(store, name, stamp, ours.get(name)) for name, stamp in stamps.items()}
    coming = {name: path for name, path in staged.items() if checksums.get(name) != new.files[name].checksum}
    kept = new.files.keys() - coming.keys()
    leaving = [name for name in stamps if name not in kept and not name.endswith(".aux.xml")]

    announce(store, new)
    if not all(_is_ours(ours.get(name), checksums[name]) for name in leaving):
        aside = _aside(store, folder)
        for name in stamps:
            store.copy(name, aside + name.removeprefix(folder))
    if coming or leaving:
        stamps |= store.exchange(folder, coming, kept)
    return _saved(store, new, {name: stamps[name] for name in new.files})


def _saved(store: Store, manifest: Manifest, stamps: Mapping[str, str]) -> Manifest:
    files = {name: file._replace(stamp=stamps.get(name, file.stamp)) for name, file in manifest.files.items()}
    return save_manifest(store, replace(manifest, files=files))


def _is_ours(written: File | None, checksum: str) -> bool:
    return written is not None and written.checksum == checksum and not written.is_edited


def _beside(rasters: Iterable[str]) -> list[str]:
    return [name + end for name in rasters for end in SIDECARS]


def _aside(store: Store, name: str) -> str:
    """site.gpkg becomes site.edited.gpkg, or site.edited-2.gpkg if there is one already. A sidecar keeps its end."""
    end = next((end for end in SIDECARS if name.endswith(end)), "")
    path = PurePosixPath(name.removesuffix(end))
    marks = (".edited" if number == 1 else f".edited-{number}" for number in count(1))
    choices = (f"{path.with_name(path.stem + mark + path.suffix)}{end}" for mark in marks)
    return next(choice for choice in choices if not (store.stamps([choice]) or store.below(choice)))
