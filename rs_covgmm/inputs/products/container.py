"""The files in a folder, a zip or a tar. Nothing is ever unpacked."""

import os
import re
import tarfile
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Self

from rs_covgmm.errors import CovgmmError

ARCHIVES = (".zip", ".tar", ".tar.gz", ".tgz")


@dataclass(frozen=True)
class Container:
    name: str
    """What the user called it."""
    root: str
    """As GDAL opens it."""
    members: tuple[str, ...]

    @classmethod
    def of_folder(cls, name: str, folder: Path, pattern: str) -> Self:
        return cls(
            name, str(folder), tuple(sorted(path.relative_to(folder).as_posix() for path in folder.glob(pattern)))
        )

    @classmethod
    def of_archive(cls, name: str) -> Self:
        try:
            members, links = _listed(name)
        except (zipfile.BadZipFile, tarfile.TarError, EOFError, zlib.error, OSError) as error:
            cause = str(error).splitlines()[0].strip(":")
            raise CovgmmError(f"{name}: is a damaged or incomplete archive ({cause}); download it again") from None
        for member in (*links, *filter(leads_outside, members)):
            raise CovgmmError(f"{name}: holds {member!r}, which leads outside it; download it again from its provider")
        members = [member.removeprefix("./") for member in members if not member.startswith("__MACOSX")]
        return cls(name, f"/vsi{'zip' if name.lower().endswith('.zip') else 'tar'}/{name}", tuple(sorted(members)))

    def find(self, pattern: str) -> list[re.Match[str]]:
        """The members whose paths end in a regular expression, in any case."""
        return [found for member in self.members if (found := re.search(f"(?:{pattern})$", member, re.IGNORECASE))]

    def path(self, found: re.Match[str]) -> str:
        return f"{self.root}/{found.string}"


def leads_outside(member: str) -> bool:
    path = PurePosixPath(member.replace("\\", "/"))
    return path.is_absolute() or ".." in path.parts or bool(re.match(r"\w+:", member))


def _listed(name: str) -> tuple[list[str], list[str]]:
    """Files, and links."""
    if name.lower().endswith(".zip"):
        with zipfile.ZipFile(name) as zipped:
            return [member.filename for member in zipped.infolist() if not member.is_dir()], []
    with tarfile.open(name) as tar:
        members = tar.getmembers()
    if name.lower().endswith(".tar") and any(each.offset_data + each.size > os.path.getsize(name) for each in members):
        raise EOFError("it ends early")
    return [each.name for each in members if each.isfile()], [
        each.name for each in members if each.issym() or each.islnk()
    ]
