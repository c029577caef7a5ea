"""What ``out`` holds now. A bucket is listed once, and a folder is asked file by file."""

import os
import zlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from rs_covgmm.batch.keeping import RECEIPTS
from rs_covgmm.storage.buckets import bucket_of
from rs_covgmm.storage.names import in_bucket


@dataclass(frozen=True)
class Written:
    """Names are paths below ``out``."""

    out: Path
    _tags: dict[str, str] | None

    @classmethod
    def of(cls, out: Path) -> Self:
        if not in_bucket(out):
            return cls(out, None)
        root = f"{out.as_posix()}/"
        listed = bucket_of(out).listing(root, without=f"{root}{RECEIPTS}/")
        tags = {each.name[len(root) :]: each.tag if each.name.endswith(".json") else "" for each in listed}
        return cls(out, tags | {name.rpartition("/")[0]: "" for name in tags if "_tiles/" in name})

    def has(self, name: str) -> bool:
        if self._tags is None:
            return os.path.lexists(f"{self.out}/{name}")
        return name in self._tags

    def version(self, result: str) -> str | None:
        return result_version(f"{self.out}/{result}") if self._tags is None else self._tags.get(result)


def result_version(place: str) -> str | None:
    """Changes when someone puts another STEM.json there, as ``refit`` does."""
    if in_bucket(place):
        listed = bucket_of(place).head(Path(place))
        return listed and listed.tag
    with suppress(OSError), open(place, "rb") as file:
        return f"{zlib.crc32(file.read()):08x}"
    return None
