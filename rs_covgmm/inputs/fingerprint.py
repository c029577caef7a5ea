"""Notice that an input has changed, without reading its pixels."""

import hashlib
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from rs_covgmm.inputs.products.container import ARCHIVES
from rs_covgmm.inputs.products.recognise import product_at, product_stem
from rs_covgmm.storage.names import export_parts, is_local, with_options
from rs_covgmm.storage.underlying_files import local_files

PLACING_SIDECARS = (".tfw", ".tifw", ".wld", ".j2w", ".pgw", ".jgw", ".prj", ".RPB", "_RPC.TXT")
_TELLING_XML = re.compile(
    rb'<(SRS|GeoTransform|GCPList|NoDataValue|Metadata(?= domain="RPC")|Scale|Offset|UnitType|Description|ColorTable'
    rb'|MDI(?! key="(?:STATISTICS_|RS_COVGMM_CORRECTIONS)))\b.*?</\1>',
    re.DOTALL,
)


def fingerprint(name: str, replacing: dict[str, Path] | None = None) -> str | None:
    """A digest of the sizes and times of the local files that make up an input; None if it has none.

    That of the files behind it, such as a VRT's sources, follows its own after a slash. ``replacing`` gives the digest
    as it will be once those files have been renamed into place.
    """
    if parts := export_parts(name):
        return of_parts(map(fingerprint, parts))
    name = with_options(name).source
    behind = [file for file in local_files(name) if file != name]
    own = _of_file(name, replacing or {}) if is_local(name) and os.path.exists(name) else None
    if not behind:
        return own
    others = repr([_of_file(file, {}) for file in behind])
    return f"{own or ''}/{hashlib.sha256(others.encode()).hexdigest()[:20]}"


def of_parts(fingerprints: Iterable[str | None]) -> str | None:
    """The fingerprint of an export in several files."""
    known = list(filter(None, fingerprints))
    return hashlib.sha256(repr(known).encode()).hexdigest()[:20] if known else None


def files_of(name: str) -> list[str]:
    """A raster's own file and the sidecars that could move it, whether they exist or not; or a product's files."""
    files = [name, f"{name}.msk", *(os.path.splitext(name)[0] + suffix for suffix in PLACING_SIDECARS)]
    folder = name.removesuffix(".dim") + ".data" if name.endswith(".dim") else name
    if os.path.isdir(folder):
        inside = (path for path in Path(folder).rglob("*") if path.is_file() and not path.name.endswith(".aux.xml"))
        return ([] if folder == name else [name]) + sorted(map(str, inside))
    if product_stem(name) and not name.lower().endswith(ARCHIVES) and (product := product_at(name)):
        # It leads files that lie beside it. Only those count that matching reads.
        files += [entry.file for entry in product.entries if entry.role == "measurement" or entry.is_quality]
    return files + [file for file in (f"{name}-wal",) if name.endswith(".gpkg") and _has_content(file)]


def stated_in_sidecar(path: str | Path) -> bytes:
    """What an .aux.xml says of a raster's place and meaning, without the statistics that a GIS writes there."""
    with suppress(OSError), open(path, "rb") as sidecar:
        return b"".join(b"".join(found[0].split()) for found in _TELLING_XML.finditer(sidecar.read()))
    return b""


def _has_content(journal: str) -> bool:
    """A GIS keeps a GeoPackage's edits in it at first, and an empty one while it only looks."""
    return os.path.isfile(journal) and os.path.getsize(journal) > 0


def _of_file(name: str, staged: dict[str, Path]) -> str:
    digest = hashlib.sha256()
    for index, file in enumerate(files_of(name)):
        with suppress(OSError):
            status = os.stat(staged.get(file, file))
            digest.update(f"{index}:{status.st_size}:{status.st_mtime_ns};".encode())
    digest.update(stated_in_sidecar(staged.get(f"{name}.aux.xml", f"{name}.aux.xml")))
    return digest.hexdigest()[:20]
