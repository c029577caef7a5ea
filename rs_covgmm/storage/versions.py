"""Ask a server which version of a file it holds, with the credentials that GDAL would read the file with.

rasterio has no call for this, so it goes to the GDAL that rasterio has loaded.
"""

import ctypes
import re
from collections.abc import Iterable, Mapping
from functools import cache
from itertools import takewhile

import rasterio._base

from rs_covgmm.errors import CovgmmError
from rs_covgmm.storage.names import gdal_name, is_remote
from rs_covgmm.storage.signing import signed
from rs_covgmm.storage.underlying_files import members

_ONE_OBJECT = re.compile(r"/vsi(curl|s3|gs|az|adls|oss|swift)/")
_VALIDATORS = ("etag", "last-modified")
_last_seen: dict[str, str] = {}


@cache
def _gdal() -> ctypes.CDLL | None:
    """GDAL's C library, as rasterio has loaded it.

    None on Windows, where a module does not lend out the functions that it links to.
    """
    library = ctypes.CDLL(rasterio._base.__file__)
    if not hasattr(library, "VSIGetFileMetadata"):
        return None
    library.VSIGetFileMetadata.restype = library.VSIReadDir.restype = ctypes.POINTER(ctypes.c_char_p)
    return library


def served_version(name: str) -> str | None:
    """A remote file's ETag or its time, and its size.

    Empty if the server states neither, and None if it does not give the file.
    """
    gdal, path = _gdal(), gdal_name(signed(name))
    if gdal is None or not _ONE_OBJECT.match(path):
        return ""
    listed = gdal.VSIGetFileMetadata(path.encode(), b"HEADERS", None)
    lines = [line.decode("latin-1") for line in takewhile(bool, listed)] if listed else []
    gdal.CSLDestroy(listed)
    headers = {key.lower(): value for key, _, value in (line.partition("=") for line in lines)}
    validator = next((headers[key] for key in _VALIDATORS if key in headers), None)
    if validator is None:
        return "" if headers else None
    return f"{validator} {headers.get('content-range', headers.get('content-length', '')).rpartition('/')[2]}"


def names_in(folder: str) -> list[str]:
    """The names of the objects and folders in a folder of a bucket."""
    if not (gdal := _gdal()):
        raise CovgmmError(f"{folder}: holds a key with two slashes in a row, which stops its listing; rename that")
    forget_downloads([folder])
    listed = gdal.VSIReadDir(folder.encode())
    names = [name.decode(errors="replace") for name in takewhile(bool, listed)] if listed else []
    gdal.CSLDestroy(listed)
    return names


def forget_downloads(names: Iterable[str]) -> None:
    """GDAL keeps what it has downloaded for as long as the process lives, and would not see a new delivery."""
    for name in filter(is_remote, names):
        if gdal := _gdal():
            gdal.VSICurlPartialClearCache(gdal_name(name).partition("?")[0].encode())


def forget_other_versions(versions: Mapping[str, str]) -> None:
    """A worker lives through many scenes and runs, and keeps its downloads of a reference until that changes."""
    for name, version in versions.items():
        if _last_seen.get(name) != version:
            forget_downloads([name, *members(name)])
        _last_seen[name] = version
