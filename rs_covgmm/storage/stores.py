"""A place for outputs: a folder, or a prefix in a bucket. No other code that writes there tells the two apart.

Files are named by their paths below the place, with forward slashes. A file's *stamp* changes whenever it is written.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Protocol

from rs_covgmm.storage.bucket_store import BucketStore
from rs_covgmm.storage.folder_store import FolderStore
from rs_covgmm.storage.names import in_bucket


class Store(Protocol):
    """A job's ``out``, on a disk or in a bucket. A worker that is sent it writes under the sender's lock."""

    @property
    def out(self) -> Path: ...

    @property
    def shared_folder(self) -> Path | None:
        """What a cluster's workers have to mount, if anything."""

    def alone(self) -> AbstractContextManager["Store"]:
        """The store for a writer. Refuses if another has it."""

    def check(self) -> None:
        """Refuse, if this writer has lost the store to another."""

    def stamps(self, names: Iterable[str]) -> dict[str, str]:
        """The stamps of those of these files that exist."""

    def below(self, folder: str) -> dict[str, str]:
        """The stamps of all files in a folder, at any depth."""

    def survey(self, without: str) -> Callable[[str], str | None]:
        """A function that gives any file's stamp as of now, at no further request; but not in one hidden folder."""

    def read(self, name: str) -> bytes | None: ...

    def fetched(self, name: str) -> AbstractContextManager[Path]:
        """A local file with the same content, to read."""

    def array(self, name: str) -> Any:
        """What zarr opens to read the array in a folder."""

    def staging(self) -> AbstractContextManager[Path]:
        """An empty local folder in which to write what is then put. It is removed afterwards."""

    def put(self, name: str, content: bytes | Path) -> str:
        """Write a file, whole or not at all, and return its stamp. A staged one is moved."""

    def remove(self, names: Iterable[str]) -> None: ...

    def rename(self, name: str, new_name: str) -> None: ...

    def copy(self, name: str, new_name: str) -> None: ...

    def exchange(self, folder: str, staged: Mapping[str, Path], kept: Collection[str]) -> dict[str, str]:
        """Replace a folder by one of the ``staged`` files and the ``kept`` ones, and return the former's stamps.

        Nobody ever opens a mixture of the two, and a kill loses neither.
        """

    def resume(self) -> None:
        """Complete what a killed writer has left of an exchange."""

    def restrict(self, names: Iterable[str], sources: Iterable[str]) -> None:
        """Shut out of these files and folders whoever cannot read all the ``sources``, where that is ours to say."""

    def standing_in(self, stems: Iterable[str], inputs: Iterable[str] = ()) -> AbstractContextManager[Path]:
        """A local folder in which a command writes the outputs of some images, and sees which exist already.

        What it holds is published if the block succeeds. The ``inputs`` are never replaced.
        """


def store_at(out: Path) -> Store:
    return BucketStore(out) if in_bucket(out) else FolderStore(out)
