"""The names that rasters go by: paths, URLs, GDAL's /vsi paths, and subdatasets. No raster is opened here."""

import os
import re
import zlib
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from rs_covgmm.errors import redact

UNDO_SUFFIX = ".covgmm-undo.json"
_LONGEST_STEM = 220  # bytes

# rasterio lists subdatasets with their driver in lower case, which GDAL's own programs do not all accept.
_DRIVER = re.compile(r"([A-Z][A-Z0-9_]+|netcdf|hdf[45]\w*|zarr|gpkg|gtiff_dir|nitf_im|sentinel[12]\w*):")
_NOT_A_PATH = re.compile(rf"/vsi|copernicus:|<VRTDataset |[a-z][a-z0-9+]+://|{_DRIVER.pattern}")
_ON_A_SERVER = re.compile(r"\b(https?|ftp|s3|gs|az|oss)://|/vsi(curl|s3|gs|az|adls|oss|swift|hdfs|webhdfs)")
_OPTIONS = re.compile(r"\|(layername|layerid|subset|zmin|zmax|zoom|tiles|parts)=")
_IN_BUCKET = re.compile(r"(s3|gs|az):/+(.*)|/vsi(s3|gs|az)/(.*)", re.DOTALL)  # pathlib drops an address's second slash
_PART = re.compile(r"(.*[^/\\])-(\d{10})-(\d{10})(\.tiff?)", re.IGNORECASE)
_ARCHIVE = re.compile(r"(/vsi(?:zip|tar|gzip)/)(?!\{|/?vsi)(.+)")
# The file lies between quotes, or else it is the first field that has a suffix. It may start with a drive or a scheme.
_FILE_FIELD = re.compile(r'"([^"]+)"|(?<=:)((?:[A-Za-z]:(?=[\\/])|[\w/]+:(?=//)[^/]*//[^/]*)?[^:"]*\.\w+/?)(?=:|$)')


class Subdataset(NamedTuple):
    """A name such as ``NETCDF:"stack.nc":red``, in three parts. The quotes are in the first and the last."""

    driver: str
    file: str
    part: str


class WithOptions(NamedTuple):
    """A name as QGIS spells it, such as ``site.gpkg|layername=water``, in two parts."""

    source: str
    options: dict[str, str]


def with_options(name: str) -> WithOptions:
    """A filter comes last, and may itself hold bars."""
    found = _OPTIONS.search(name)
    if not found:
        return WithOptions(name, {})
    listed, _, subset = name[found.start() :].partition("|subset=")
    options = dict(option.partition("=")[::2] for option in listed.split("|") if option)
    return WithOptions(name[: found.start()], options | ({"subset": subset} if subset else {}))


def part_of_export(name: str) -> tuple[str, str] | None:
    """Earth Engine splits a large export into NAME-ROW-COLUMN.tif. Gives NAME.tif, and the two numbers."""
    found = _PART.fullmatch(name)
    return (found[1] + found[4], f"{int(found[2])}-{int(found[3])}") if found else None


def export_parts(name: str) -> dict[str, tuple[int, int]]:
    """The files of a name such as ``s1.tif|parts=0-0,0-4096``, each with its first column and row. Else none."""
    if "|parts=" not in name:
        return {}
    source, options = with_options(name)
    base, suffix = os.path.splitext(source)
    places = [(int(row), int(column)) for row, column in re.findall(r"(\d+)-(\d+)", options.get("parts", ""))]
    return {f"{base}-{row:010}-{column:010}{suffix}": (column, row) for row, column in places}


def is_local(name: str) -> bool:
    """Whether a name is a plain path, not a URL, a /vsi path or a subdataset."""
    return not _NOT_A_PATH.match(name)


def is_remote(name: str) -> bool:
    """Whether reading it takes a server."""
    return not is_local(name) and bool(_ON_A_SERVER.search(name))


def place_of(given: str | os.PathLike[str]) -> Path:
    """A place in a bucket is a path as GDAL spells it, such as /vsis3/bucket/out."""
    found = _IN_BUCKET.fullmatch(os.fspath(given))
    return Path(f"/vsi{found[1]}/{found[2]}" if found and found[1] else given)


def in_bucket(place: Path | str) -> bool:
    return bool(_IN_BUCKET.fullmatch(place if isinstance(place, str) else place.as_posix()))


def address_of(place: Path) -> str:
    """A path or a bucket's address, as users write it."""
    found = _IN_BUCKET.fullmatch(place.as_posix())
    return f"{found[3]}://{found[4]}" if found and found[3] else str(place)


def subdataset(name: str) -> Subdataset | None:
    driver = _DRIVER.match(name)
    found = driver and _FILE_FIELD.search(name, driver.end() - 1)
    if not (driver and found):
        return None
    start, end = found.span(1 if found[1] else 2)
    return Subdataset(driver[0].upper() + name[driver.end() : start], name[start:end], name[end:])


def local_file(name: str) -> str | None:
    """The file on this machine that holds a raster: itself, its archive, or the container of a subdataset."""
    if inner := subdataset(name):
        return local_file(inner.file)
    if parts := export_parts(name):
        return local_file(next(iter(parts)))
    if archive := _ARCHIVE.match(name):
        inside = Path(archive[2])
        return next((str(path) for path in (inside, *inside.parents) if os.path.isfile(path)), None)
    return with_options(name).source if is_local(name) else None


def full_name(path: str | os.PathLike[str], home: str | os.PathLike[str] = "") -> str:
    """A name that opens the same raster from any working directory. A relative one starts from ``home``."""
    name = os.fspath(path)
    if (source := with_options(name).source) != name:
        return full_name(source, home) + name.removeprefix(source)
    name = _from_file_url(name)
    name = re.sub(r"^(zip|tar)(?:\+file)?://(.*)!/?", r"/vsi\1/\2/", name)  # only rasterio knows these schemes
    name = re.sub(r"^((?:/vsicurl/)?https?):/(?!/)", r"\1://", name)  # pathlib drops the second slash
    if is_local(name) or os.path.exists(os.path.join(home, name)):
        return os.path.abspath(os.path.join(home, name))  # resolving links would rename the user's file
    if mirror := re.match(r"copernicus:(?!sea:)(.+)", name):
        return f"copernicus:{full_name(mirror[1], home)}"
    if inner := subdataset(name):
        file = full_name(inner.file, home)
        needs_quotes = ":" in file and inner.driver in ("NETCDF:", "HDF5:", "ZARR:")
        return inner.driver + (f'"{file}"' if needs_quotes else file) + inner.part
    if archive := _ARCHIVE.match(name):
        return archive[1] + str(Path(home, archive[2]).absolute())
    if overview := re.match(r"vrt://([^?]+)(.*)", name):
        return f"vrt://{full_name(overview[1], home)}{overview[2]}"
    return name.replace(" ", "%20") if re.search(r"(https?|ftp)://", name) else name


def _from_file_url(name: str) -> str:
    """``file:///a``, ``file://localhost/a``, ``file:/a`` and ``file:///C:/a`` as paths."""
    found = re.match(r"file:(?://(?:localhost(?=/))?|(?=/))(?:/(?=[A-Za-z]:[\\/]))?(.*)", name)
    return unquote(found[1]) if found else name


def parts_of(name: str) -> list[str]:
    """The folders and the file in a name, whichever way its separators slant."""
    return [part for part in re.split(r"[/\\]+", redact(name)) if part]


def shortened(name: str) -> str:
    """A name that leaves room for any of our suffixes in a file's 255 bytes. A digest keeps a cut one distinct."""
    stored = name.encode(errors="replace")
    if len(stored) <= _LONGEST_STEM:
        return name
    return f"{stored[: _LONGEST_STEM - 9].decode(errors='ignore')}-{zlib.crc32(stored):08x}"


def is_resource_fork(name: str) -> bool:
    """Whether it is one of the files that macOS adds to archives and shared disks, under an image's own suffix."""
    return any(part.startswith("._") or part == "__MACOSX" for part in re.split(r"[/\\]", name))


def container_of(name: str) -> str:
    """The file that holds a subdataset; any other name as it is."""
    inner = subdataset(name)
    return inner.file if inner else name


def gdal_name(name: str) -> str:
    """A URL as GDAL's own programs want it."""
    scheme, _, rest = name.partition("://")
    if scheme in ("http", "https", "ftp"):
        return f"/vsicurl/{name}"
    return f"/vsi{scheme}/{rest}" if scheme in ("s3", "gs", "az") else name
