"""Object storage, through obstore.

Pixels are read by GDAL. All else comes through here: listings, results, and whatever is written.
"""

import errno
import os
import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from cachetools import TTLCache

from rs_covgmm.errors import CovgmmError, DeniedError, TransientError
from rs_covgmm.storage.credentials import for_obstore
from rs_covgmm.storage.environment import gdal_environment, gdal_options
from rs_covgmm.storage.names import address_of, in_bucket, place_of
from rs_covgmm.storage.versions import names_in

_PAGE = 1000  # objects, as servers list them
_IN_ONE_REQUEST = 2**25  # bytes
_CLIENT = {"connect_timeout": timedelta(seconds=30), "timeout": timedelta(minutes=10)}
RETRY_FOR = timedelta(minutes=1)
"""How long a busy store is asked again, at growing intervals."""
_RETRIES = {
    "max_retries": 100,
    "backoff": {"init_backoff": timedelta(seconds=0.2), "max_backoff": timedelta(seconds=8), "base": 3},
}
WRITES_APART = 1.0
"""Seconds between two writes of one name. Google's store and R2 refuse more."""
_last_written = TTLCache[str, float](maxsize=2**16, ttl=WRITES_APART)
_writing = threading.Lock()


def exists(place: Path) -> bool:
    return bucket_of(place).head(place) is not None if in_bucket(place) else place.exists()


class Listed(NamedTuple):
    name: str
    """Its place, as text."""
    size: int
    tag: str
    """Changes whenever it is written."""
    time: datetime
    generation: str | None = None
    """What Google's conditional writes go by, in place of the tag."""


class ConditionFailed(Exception):
    """Another writer was first."""


@dataclass(frozen=True)
class Bucket:
    root: str
    """With its last slash."""
    store: Any

    def key(self, place: Path | str) -> str:
        name = place if isinstance(place, str) else place.as_posix()
        return name[len(self.root) :]

    def listing(self, start: str, without: str | None = None) -> Iterator[Listed]:
        """The objects whose places start so, in the order of their names. A folder may be left out unread."""
        first, skipped = self.key(start), without and self.key(without)
        for stated in self._after(first, first[:-1]):
            if skipped and stated["path"].startswith(skipped):
                yield from map(self._listed, self._after(first, skipped + "~"))
                return
            yield self._listed(stated)

    def _after(self, first: str, offset: str) -> Iterator[Any]:
        """obstore lists whole folders, so a part of one is begun at an offset, and broken off."""
        folder = first.rpartition("/")[0]
        options = {"offset": offset} if offset.rstrip("/") != folder else {}
        try:
            with self._asking(Path(self.root + first)):
                for page in self.store.list(folder or None, chunk_size=_PAGE, **options):
                    yield from (each for each in page if each["path"].startswith(first))
                    if (offset := page[-1]["path"])[: len(first)] > first:
                        return
        except StrangeKeyError:
            rest = (each for each in self._walked(folder) if each["path"].startswith(first) and each["path"] > offset)
            yield from sorted(rest, key=lambda each: each["path"])

    def _walked(self, folder: str) -> Iterator[Any]:
        """Folder by folder. obstore refuses a page that has a key such as a//b, so GDAL names what lies beside one."""
        try:
            with self._asking(Path(self.root + folder)):
                listed = self.store.list_with_delimiter(folder or None)
            files, folders = listed["objects"], listed["common_prefixes"]
        except StrangeKeyError:
            with gdal_environment():
                keys = [f"{folder}/{name}".lstrip("/") for name in names_in(self.root + folder) if _is_plain(name)]
            files, folders = [], []
            for key in keys:
                try:
                    with self._asking(Path(self.root + key)):
                        files.append(self.store.head(key))
                except FileNotFoundError:
                    folders.append(key)
        yield from files
        for below in folders:
            yield from self._walked(below)

    def head(self, place: Path) -> Listed | None:
        with suppress(FileNotFoundError), self._asking(place):
            return self._listed(self.store.head(self.key(place)))
        return None

    def read(self, place: Path) -> bytes:
        with self._asking(place):
            return bytes(self.store.get(self.key(place)).bytes())

    def download(self, place: Path, file: Path) -> Listed:
        file.parent.mkdir(parents=True, exist_ok=True)
        with self._asking(place):
            answer = self.store.get(self.key(place))
            listed = self._listed(answer.meta)
            with file.open("wb") as sink:
                sink.writelines(answer.stream())
        return listed

    def put(self, place: Path, content: bytes | Path) -> str:
        """An object appears whole, or not at all. Returns its tag."""
        kind = {"Content-Type": "text/html"} if place.suffix == ".html" else None  # or a browser would download it
        with self._paced(place):
            options = {"attributes": kind, "chunk_size": _IN_ONE_REQUEST, "max_concurrency": 4}
            return str(self.store.put(self.key(place), content, **options)["e_tag"] or "")

    def copy(self, place: Path, new_place: Path) -> None:
        with self._paced(new_place):
            self.store.copy(self.key(place), self.key(new_place))

    def replace(self, place: Path, content: bytes | Path, known: Listed | None) -> Listed:
        """Write only if the object is still the ``known`` one; or with None, if there is none."""
        mode = {"e_tag": known.tag} | ({"version": known.generation} if known.generation else {}) if known else "create"
        try:
            with self._paced(place):
                written = self.store.put(self.key(place), content, mode=mode)
        except FileNotFoundError:
            raise ConditionFailed from None
        return Listed(place.as_posix(), 0, written["e_tag"], datetime.now(), written["version"])

    def delete(self, *places: Path) -> None:
        for first in range(0, len(places), _PAGE):
            with suppress(FileNotFoundError), self._asking(places[first]):
                self.store.delete([self.key(place) for place in places[first : first + _PAGE]])

    def _listed(self, stated: Any) -> Listed:
        name = self.root + stated["path"]
        return Listed(name, stated["size"], stated["e_tag"] or "", stated["last_modified"], stated["version"])

    @contextmanager
    def _paced(self, place: Path) -> Iterator[None]:
        with _writing:
            last = _last_written.get(name := place.as_posix())
        time.sleep(max(last + WRITES_APART - time.monotonic(), 0) if last else 0)
        try:
            with self._asking(place):
                yield
        finally:
            with _writing:
                _last_written[name] = time.monotonic()

    @contextmanager
    def _asking(self, place: Path) -> Iterator[None]:
        from obstore import exceptions

        name = address_of(place)
        try:
            yield
        except FileNotFoundError as error:
            if "NoSuchBucket" in str(error):
                raise CovgmmError(f"{name}: there is no such bucket; check the address") from None
            raise FileNotFoundError(errno.ENOENT, "there is no such object") from None
        except (exceptions.AlreadyExistsError, exceptions.PreconditionError):
            raise ConditionFailed from None
        except (exceptions.BaseError, NotImplementedError, ValueError) as error:
            raise _fault(name, error) from None


def _is_plain(name: str) -> bool:
    return bool(name.strip("./")) and "/" not in name and name.isprintable()


class StrangeKeyError(CovgmmError):
    """A key has an empty part, or a character that obstore does not take."""


class NoConditionsError(CovgmmError):
    """A store does not implement what was asked."""


def _fault(name: str, error: Exception) -> CovgmmError:
    """obstore has one class for most answers, and gives the status in its text."""
    found = re.search(r"status(?: code)?:? (\d{3})", str(error))
    status, kind = int(found[1]) if found else None, type(error).__name__
    if status == 301 or "incorrectly configured region" in str(error) or "AuthorizationHeaderMalformed" in str(error):
        return CovgmmError(f"{name}: its bucket lies in another region; set AWS_REGION to that")
    if kind == "InvalidPathError" or re.search("empty path segment|illegal character", str(error)):
        return StrangeKeyError(f"{name}: is no name for an object; check the address")
    if status in (401, 403) or kind in ("PermissionDeniedError", "UnauthenticatedError"):
        return DeniedError(f"{name}: its store refuses access; check the credentials, and what they allow")
    if status == 501 or kind in ("NotImplementedError", "NotSupportedError"):
        return NoConditionsError(f"{name}: its store does not implement this request; use another store")
    if (status and 300 <= status < 500 and status not in (408, 429)) or kind == "ValueError":
        cause = f"its store answers HTTP {status}" if status else "is no name for an object"
        return CovgmmError(f"{name}: {cause}; check the address and the region")
    return TransientError(
        f"{name}: its store is busy or does not answer; check the address and the credentials, or wait"
    )


def bucket_of(place: Path | str) -> Bucket:
    """The bucket of an address, with the credentials that are in force. None is stored."""
    _, driver, name, *_ = (*place_of(place).as_posix().split("/"), "")
    scheme = driver.removeprefix("vsi")
    return _opened(scheme, name, tuple(for_obstore(scheme, gdal_options(secrets=True)).items()), os.getpid())


@lru_cache(maxsize=16)
def _opened(scheme: str, name: str, options: tuple[tuple[str, Any], ...], process: int) -> Bucket:
    """A connection does not outlive a fork, so each ``process`` has its own."""
    from obstore.exceptions import BaseError
    from obstore.store import from_url

    given: dict[str, Any] = dict(options)
    client: Any = _CLIENT | {"allow_http": str(given.get("endpoint")).startswith("http://") or None}
    if given.pop("from_profile", False):
        given["credential_provider"] = _profile(f"{scheme}://{name}")
    try:
        client = {key: value for key, value in client.items() if value}
        store = from_url(
            f"{scheme}://{name}", client_options=client, retry_config=_RETRIES | {"retry_timeout": RETRY_FOR}, **given
        )  # type: ignore[call-overload]
    except (BaseError, ValueError) as error:
        cause = str(error).splitlines()[0]
        raise CovgmmError(
            f"{scheme}://{name}: cannot be opened ({cause}); check the address and the credentials"
        ) from None
    return Bucket(f"/vsi{scheme}/{name}/", store)


def _profile(name: str) -> Any:
    """obstore reads keys from the environment and from a machine's role, but leaves ~/.aws to boto3."""
    try:
        from obstore.auth.boto3 import Boto3CredentialProvider
    except ImportError:
        raise CovgmmError(f"{name}: reading ~/.aws takes boto3; run pip install 'rs-covgmm[aws]'") from None
    return Boto3CredentialProvider()
