"""Notice that an input has changed, without reading its pixels."""

import hashlib
import os
import re
from contextlib import suppress
from pathlib import Path

from rs_covgmm.inputs.products.container import ARCHIVES
from rs_covgmm.inputs.products.recognise import product_at, product_stem
from rs_covgmm.storage.names import is_local, with_options

PLACING_SIDECARS = (".tfw", ".tifw", ".wld", ".j2w", ".pgw", ".jgw", ".prj", ".RPB", "_RPC.TXT")
_PLACING_XML = re.compile(rb'<(SRS|GeoTransform|GCPList|NoDataValue|Metadata(?= domain="RPC"))\b.*?</\1>', re.DOTALL)


def fingerprint(name: str, replacing: dict[str, Path] | None = None) -> str | None:
    """A digest of the size and time of a file and of the sidecars that can move it; None if it is not a plain file.

    ``replacing`` gives the digest as it will be once those files have been renamed into place.
    """
    name = with_options(name).source
    if not is_local(name) or not os.path.exists(name):
        return None
    files = [name, f"{name}.msk", *(os.path.splitext(name)[0] + suffix for suffix in PLACING_SIDECARS)]
    folder = name.removesuffix(".dim") + ".data" if name.endswith(".dim") else name
    if os.path.isdir(folder):
        inside = (path for path in Path(folder).rglob("*") if path.is_file() and not path.name.endswith(".aux.xml"))
        files = ([] if folder == name else [name]) + sorted(map(str, inside))
    elif product_stem(name) and not name.lower().endswith(ARCHIVES) and (product := product_at(name)):
        # It leads files that lie beside it. Only those count that matching reads or that ledgers have always counted.
        files += [entry.file for entry in product.entries if entry.role == "measurement" or entry.is_quality]
    digest, staged = hashlib.sha256(), replacing or {}
    for index, file in enumerate(files):
        with suppress(OSError):
            status = os.stat(staged.get(file, file))
            digest.update(f"{index}:{status.st_size}:{status.st_mtime_ns};".encode())
    # A GIS writes statistics to the .aux.xml of whatever it shows, so only some of that file counts.
    with suppress(OSError), open(staged.get(f"{name}.aux.xml", f"{name}.aux.xml"), "rb") as sidecar:
        for found in _PLACING_XML.finditer(sidecar.read()):
            digest.update(b"".join(found[0].split()))
    return digest.hexdigest()[:20]
