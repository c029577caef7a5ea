"""The files behind a name: a subdataset's container, a VRT's sources, a shapefile's parts. No raster is opened."""

import os
import re
from html import unescape

from rs_covgmm.storage.names import container_of, export_parts, full_name, local_file

_VRT_SOURCE = re.compile(r"<(?:SourceFilename|SourceDataset)\b([^>]*)>([^<]+)<")
_PARTS = {".shp": (".shx", ".dbf", ".prj", ".cpg"), ".tab": (".dat", ".map", ".id")}
_PARTS |= dict.fromkeys(("", ".img", ".dat", ".bin", ".raw", ".bsq", ".bil", ".bip", ".envi"), (".hdr",))


def members(name: str) -> list[str]:
    """The other rasters and files that hold its content, through VRTs of any depth. They may be on a server."""
    if name.startswith(("s3://", "gs://", "az://", "https://")) and "|" not in name:
        return []  # which spares a job of many remote scenes the parsing below
    found, waiting = {name: None}, [name]
    while waiting:
        fresh = [member for member in _own_members(waiting.pop()) if member not in found]
        found |= dict.fromkeys(fresh)
        waiting += fresh
    return list(found)[1:]


def local_files(name: str) -> list[str]:
    """An input's files on this machine, its own first."""
    return list(dict.fromkeys(filter(None, map(local_file, (name, *members(name))))))


def _own_members(name: str) -> list[str]:
    if overview := re.match(r"vrt://([^?]+)", name):
        return [overview[1]]
    if files := export_parts(name):
        return list(files)
    file = local_file(name)
    if file is None or file != name:
        return [file or container_of(name)]
    base, suffix = os.path.splitext(name)
    if suffix.lower() == ".vrt":
        return _vrt_sources(name)
    parts = (base + (part.upper() if suffix.isupper() else part) for part in _PARTS.get(suffix.lower(), ()))
    return list(filter(os.path.exists, parts))


def _vrt_sources(path: str) -> list[str]:
    try:
        with open(path, encoding="utf-8", errors="surrogateescape") as vrt:
            text = vrt.read()
    except OSError:
        return []  # opening it as a raster will say why
    folder = os.path.dirname(os.path.realpath(path))
    return [
        full_name(unescape(source.strip()), folder if re.search(r"relativeToVRT=.1", attributes, re.I) else "")
        for attributes, source in _VRT_SOURCE.findall(text)
    ]
