"""Refuse a file that was cut short, in those formats whose missing part GDAL would read as zeros or pass over."""

import math
import os
import re
import struct
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import BinaryIO
from xml.parsers import expat

from rs_covgmm.errors import CovgmmError
from rs_covgmm.storage.names import is_resource_fork
from rs_covgmm.storage.underlying_files import local_files

_ARCHIVES = {"zip": (".zip", ".shz"), "tar": (".tar", ".tar.gz", ".tgz")}
_VECTORS = (".shp", ".shx", ".dbf", ".gml")
_SHAPE_MARK = (9994).to_bytes(4, "big")
_NETCDF_TYPE_BYTES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)  # by the type's number
_ENVI_TYPE_BYTES = {1: 1, 2: 2, 3: 4, 4: 4, 5: 8, 6: 8, 9: 16, 12: 2, 13: 4, 14: 8, 15: 8}


def check_whole(name: str) -> None:
    """Compare each local file behind a name with the length that its header gives, inside an archive too."""
    for path, file, length in _measurable(name):
        try:
            is_whole = _LENGTHS[_suffix(path)](file) <= length
        except (struct.error, IndexError, OverflowError, OSError, expat.ExpatError):  # the header is cut
            is_whole = False
        if not is_whole:
            raise truncated(path)


def _measurable(name: str) -> Iterator[tuple[str, BinaryIO, int]]:
    """Each such file's name, the open file, and its length."""
    for path in local_files(name):
        if not (os.path.isfile(path) and os.access(path, os.R_OK)):
            continue
        if _suffix(path) in _LENGTHS:
            with open(path, "rb") as file:
                yield path, file, os.path.getsize(path)
        elif kind := next((kind for kind, ends in _ARCHIVES.items() if path.lower().endswith(ends)), None):
            yield from _members(kind, path, os.path.splitext(name.partition(path)[2].lstrip("/"))[0])


def _members(kind: str, path: str, start: str) -> Iterator[tuple[str, BinaryIO, int]]:
    """The vector files in an archive whose names start so. GDAL says what is wrong with one that does not open."""
    import fsspec

    with suppress(zipfile.BadZipFile, tarfile.TarError, EOFError), open(path, "rb") as stored:
        archive = fsspec.filesystem(kind, fo=stored, skip_instance_cache=True)
        for member, facts in archive.find("", detail=True).items():
            if (
                member.removeprefix("./").startswith(start)
                and _suffix(member) in _VECTORS
                and not is_resource_fork(member)
            ):
                with archive.open(member) as file:
                    yield f"{path}/{member}", file, facts["size"]


def _suffix(name: str) -> str:
    return os.path.splitext(name)[1].lower()


def truncated(name: str) -> CovgmmError:
    return CovgmmError(f"{name}: is truncated: it ends before its header says; download or export it again")


def _shape_length(file: BinaryIO) -> int:
    """A .shp and its .shx give theirs in words of two bytes. 0 for a file that is neither."""
    return 2 * struct.unpack(">20xI", file.read(24))[0] if file.read(4) == _SHAPE_MARK else 0


def _dbase_length(file: BinaryIO) -> int:
    records, header, each = struct.unpack("<4xIHH", file.read(12))
    return header + records * each


def _xml_length(file: BinaryIO) -> int:
    """The length that an XML file should have. It states none, but does not parse without its end."""
    expat.ParserCreate().ParseFile(file)
    return 0


def _envi_length(file: BinaryIO) -> int:
    """0 if no ENVI header describes it."""
    for path in filter(os.path.isfile, (f"{file.name}.hdr", f"{os.path.splitext(file.name)[0]}.hdr")):
        with open(path, encoding="latin-1") as header:
            stated = re.findall(r"^\s*([a-z ]+?)\s*=\s*(\d+)\s*$", header.read().lower(), re.MULTILINE)
        numbers = {key: int(value) for key, value in stated}
        if not numbers.get("file compression"):
            values = math.prod(numbers.get(key, 0) for key in ("samples", "lines", "bands"))
            return numbers.get("header offset", 0) + values * _ENVI_TYPE_BYTES.get(numbers.get("data type", 0), 0)
    return 0


def _netcdf_length(file: BinaryIO) -> int:
    """Where the last value of a netCDF-3 file ends. 0 for netCDF-4, whose library notices by itself."""
    version = {b"CDF\1": 1, b"CDF\2": 2, b"CDF\5": 5}.get(file.read(4))
    if version is None:
        return 0

    def number(is_wide: bool = version == 5) -> int:
        return struct.unpack(">Q" if is_wide else ">I", file.read(8 if is_wide else 4))[0]

    def skip(length: int) -> None:
        file.seek(_padded(length), os.SEEK_CUR)

    def listed(read_one: Callable[[], int]) -> list[int]:
        """A list is a tag and a count, and then its members, each of which starts with its name."""
        skip(4)
        found = []
        for _ in range(number()):
            skip(number())
            found.append(read_one())
        return found

    def attribute() -> int:
        skip(length := _NETCDF_TYPE_BYTES[number(False)] * number())
        return length

    def variable() -> int:
        shape = [dimensions[number()] for _ in range(number())]
        listed(attribute)
        length = _NETCDF_TYPE_BYTES[number(False)] * math.prod(filter(None, shape))
        number()  # its length again, which overflows in a large one
        end = number(version > 1) + length
        if 0 in shape:  # the unlimited dimension
            in_records[end] = length
        return 0 if 0 in shape else end

    records, in_records = number(), dict[int, int]()
    dimensions = listed(number)
    listed(attribute)
    ends = listed(variable)
    if in_records and 0 < records < 2**32 - 1:  # which marks a file that was streamed, with no count
        record = sum(in_records.values() if len(in_records) == 1 else map(_padded, in_records.values()))
        ends.append(max(in_records) + (records - 1) * record)
    return max(ends, default=0)


def _padded(length: int) -> int:
    return length + -length % 4


_LENGTHS: dict[str, Callable[[BinaryIO], int]] = {
    **dict.fromkeys((".shp", ".shx"), _shape_length),
    ".gml": _xml_length,
    ".dbf": _dbase_length,
    **dict.fromkeys((".nc", ".nc3", ".nc4", ".cdf", ".grd"), _netcdf_length),
    **dict.fromkeys(("", ".img", ".dat", ".bin", ".raw", ".bsq", ".bil", ".bip", ".envi"), _envi_length),
}
