"""The files in a folder, a zip or a tar. No image is ever unpacked."""

import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Self
from xml.etree import ElementTree as xml

from rs_covgmm.errors import CovgmmError
from rs_covgmm.storage.names import is_resource_fork

ARCHIVES = (".zip", ".tar", ".tar.gz", ".tgz")
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, EOFError, zlib.error, OSError)
_LARGEST_METADATA = 16 * 2**20  # bytes: Sentinel-1's annotations, the largest, have a few million


@dataclass(frozen=True)
class Container:
    name: str
    """What the user called it."""
    root: str
    """As GDAL opens it."""
    members: tuple[str, ...]
    spans: dict[str, tuple[int, int]] = field(default_factory=dict)
    """The offset and size of each member of a tar whose name is in a PAX header, which GDAL does not read."""

    @classmethod
    def of_folder(cls, name: str, folder: Path, pattern: str) -> Self:
        return cls(name, str(folder), _content(path.relative_to(folder).as_posix() for path in folder.glob(pattern)))

    @classmethod
    def of_archive(cls, name: str) -> Self:
        try:
            members, links, spans = _listed(name)
        except _DAMAGE as error:
            cause = str(error).splitlines()[0].strip(":")
            raise CovgmmError(f"{name}: is a damaged or incomplete archive ({cause}); download it again") from None
        for member in (*links, *filter(leads_outside, members)):
            raise CovgmmError(f"{name}: holds {member!r}, which leads outside it; download it again from its provider")
        return cls(name, f"/vsi{'zip' if name.lower().endswith('.zip') else 'tar'}/{name}", _content(members), spans)

    def find(self, pattern: str) -> list[re.Match[str]]:
        """The members whose paths end in a regular expression, in any case."""
        return [found for member in self.members if (found := re.search(f"(?:{pattern})$", member, re.IGNORECASE))]

    def path(self, found: re.Match[str]) -> str:
        if found.string in self.spans:
            offset, size = self.spans[found.string]
            return f"/vsisubfile/{offset}_{size},{'' if self.name.lower().endswith('.tar') else '/vsigzip/'}{self.name}"
        return f"{self.root}/{found.string}"

    def read(self, found: re.Match[str]) -> bytes:
        """A member of metadata."""
        try:
            if not self.root.startswith("/vsi"):
                with open(self.path(found), "rb") as file:
                    content = file.read(_LARGEST_METADATA + 1)
            else:
                content = _unpacked(self.name, found.string)
        except _DAMAGE as error:
            raise CovgmmError(f"{self.name}: {found.string} cannot be read ({error}); download it again") from None
        if len(content) > _LARGEST_METADATA:
            limit = f"over the limit of {_LARGEST_METADATA // 2**20} MiB for metadata"
            raise CovgmmError(f"{self.name}: {found.string} is {limit}; download it again from its provider")
        return content

    def read_xml(self, found: re.Match[str]) -> xml.Element:
        try:
            return xml.fromstring(self.read(found))
        except xml.ParseError as error:
            raise CovgmmError(f"{self.name}: {found.string} is not valid XML ({error}); download it again") from None


def _content(members: Iterable[str]) -> tuple[str, ...]:
    return tuple(sorted(member.removeprefix("./") for member in members if not is_resource_fork(member)))


def _unpacked(archive: str, member: str) -> bytes:
    if archive.lower().endswith(".zip"):
        with zipfile.ZipFile(archive) as zipped:
            stored = member if member in zipped.namelist() else f"./{member}"
            with zipped.open(stored) as file:
                return file.read(_LARGEST_METADATA + 1)
    with tarfile.open(archive) as tar:
        stream = tar.extractfile(next(each for each in tar if each.name.removeprefix("./") == member))
        return stream.read(_LARGEST_METADATA + 1) if stream else b""


def leads_outside(member: str) -> bool:
    path = PurePosixPath(member.replace("\\", "/"))
    return path.is_absolute() or ".." in path.parts or bool(re.match(r"\w+:", member))


def _listed(name: str) -> tuple[list[str], list[str], dict[str, tuple[int, int]]]:
    """Files, links, and ``Container.spans``."""
    if name.lower().endswith(".zip"):
        with zipfile.ZipFile(name) as zipped:
            return [member.filename for member in zipped.infolist() if not member.is_dir()], [], {}
    with tarfile.open(name) as tar:
        members = tar.getmembers()
    if name.lower().endswith(".tar") and any(each.offset_data + each.size > os.path.getsize(name) for each in members):
        raise EOFError("it ends early")
    files, links = (
        [each for each in members if each.isfile()],
        [each.name for each in members if each.issym() or each.islnk()],
    )
    spans = {
        each.name.removeprefix("./"): (each.offset_data, each.size) for each in files if "path" in each.pax_headers
    }
    return [each.name for each in files], links, spans
