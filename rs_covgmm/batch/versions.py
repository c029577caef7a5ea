"""The version of each input. As in git's index, its content is read again only if its size or time differs."""

import os
import re
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar

from rs_covgmm.batch.build.ledger import Ledger
from rs_covgmm.batch.build.manifests import key_of
from rs_covgmm.batch.contents import read_content, sample_content
from rs_covgmm.errors import CovgmmError, redact
from rs_covgmm.inputs.basemaps import is_basemap
from rs_covgmm.inputs.listings import Listings
from rs_covgmm.inputs.stac_pages import is_search
from rs_covgmm.inputs.vectors.vector_files import is_vector
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.parallel.tasks import Failure, run_here
from rs_covgmm.storage.addresses import public
from rs_covgmm.storage.environment import gdal_options
from rs_covgmm.storage.names import export_parts, in_bucket, is_remote, local_file, with_options
from rs_covgmm.storage.underlying_files import members
from rs_covgmm.storage.versions import served_version
from rs_covgmm.writeback.history import stat_of

T = TypeVar("T")
Named = tuple[str, bool]
"""An input's name, and whether it is trusted: taken as it lies now, and not as it did before a correction in place."""

_AT_ONCE = 16  # requests, which are all waiting
_PATIENCE = 20  # seconds for one
_UNREAD = "~"
_DIGEST_TAG = re.compile(r'"[0-9a-f]{32}(-\d+)?" \d+')


class Version(NamedTuple):
    stat: str | None
    """The sizes and times of its files on this machine. None if it has none."""
    served: str
    """The ETags or times, and the sizes, of its files on servers."""
    content: str
    """A digest of all its pixels, their place and their meaning.

    On a server, or too large to read, it is known by its stat.
    """
    failure: Failure | None = None
    """Why it could not be read."""

    @property
    def is_read_whole(self) -> bool:
        return not self.content.startswith(_UNREAD)


@dataclass
class Versions:
    """The versions of one run's inputs. What it learns goes into the ledger."""

    ledger: Ledger
    runner: Runner
    time_limit: float
    may_retry: Callable[[str, Failure], bool] = lambda _name, _failure: False
    listings: Listings = field(default_factory=Listings)
    may_read: bool = True
    """If not, an input whose stat has changed is taken to hold something else."""
    report: Callable[[int, int], None] = lambda _done, _total: None
    _known: dict[Named, Version] = field(default_factory=dict)

    def __getitem__(self, named: Named) -> Version:
        return self._known[named]

    def look_up(self, inputs: Iterable[Named]) -> None:
        """Learn the versions of these, if that has not been done."""
        new = [each for each in dict.fromkeys(inputs) if each not in self._known]
        served = self.served(name for name, _ in new)
        for name, is_trusted in new:
            stat, tag = stat_of(name, is_trusted), served.get(name, "")
            # A server's ETag may be no more than a size and a time. A bucket's is mostly a digest, whatever the key.
            place = None if in_bucket(name) and _DIGEST_TAG.fullmatch(tag) else public(name)
            self._known[name, is_trusted] = Version(stat, tag, _UNREAD + key_of(place, stat, tag))
        local = [each for each in new if self[each].stat and each[0] not in served and _may_be_read_twice(each[0])]
        for named, found in self.cached("content", local, read_content, is_needed=False).items():
            if isinstance(found, Failure):
                self._known[named] = self[named]._replace(failure=found)
            elif found:
                self._known[named] = self[named]._replace(content=found)

    def identity(self, named: Named) -> str:
        """What a person's decision rests on: the content, for which even an input on a server is read this once."""
        if (version := self[named]).is_read_whole or is_basemap(named[0]):
            return version.content
        found = self.cached("identity", [named], _identity, is_needed=False).get(named)
        return found if isinstance(found, str) else version.content

    def cached(
        self, kind: str, inputs: Collection[Named], read: Callable[[str, bool], T], is_needed: bool = True
    ) -> dict[Named, T | Failure]:
        """What ``read`` gives for each input, as JSON: from the ledger, or else in a child process, as it may hang."""
        stored = self.ledger.known(kind) if inputs else {}
        keys = {each: f"{each[1]:d}{redact(each[0])}" for each in inputs}
        states = {each: key_of(self[each].stat, self[each].served, public(each[0])) for each in inputs}
        found: dict[Named, Any] = {}
        for named in inputs:
            state, value, failure = stored.get(keys[named], (None, None, None))
            if state == states[named] and not (failure and self.may_retry(named[0], Failure(*failure))):
                found[named] = Failure(*failure) if failure else value
        unknown = [each for each in inputs if each not in found] if self.may_read or is_needed else []

        def done(number: int, answer: T | Failure) -> None:
            found[named := unknown[number]] = answer
            parts = (None, (answer.reason, answer.message)) if isinstance(answer, Failure) else (answer, None)
            self.ledger.remember(kind, {keys[named]: (states[named], *parts)})
            self.report(len(found) + len(unknown) - len(inputs), len(unknown))

        self.runner.check_access(name for name, _ in unknown)
        self.runner.run_isolated([(each[0], partial(read, *each)) for each in unknown], self.time_limit, done)
        return found

    def served(self, names: Iterable[str]) -> dict[str, str]:
        """For each input that is on a server, or leads to files on one: which version of those the server holds.

        A server that does not answer is taken to hold what it last did.
        """
        behind = {name: [each for each in (name, *members(name)) if _is_served(each)] for name in dict.fromkeys(names)}
        answers, unlisted = self._asked(list(dict.fromkeys(each for served in behind.values() for each in served)))
        known = self.ledger.known("served") if unlisted else {}
        new = {redact(name): answers[name] for name in unlisted if answers[name] not in (None, known.get(redact(name)))}
        self.ledger.remember("served", new)
        versions = {name: answer or known.get(redact(name), "") for name, answer in answers.items()}
        return {name: ",".join(versions[each] for each in served) for name, served in behind.items() if served}

    def are_missing(self, names: Collection[str]) -> set[str]:
        """The inputs that are not on their disk or their server."""
        answers = self._asked(list(filter(_is_served, names)))[0]
        files = {name: local_file(name) for name in names if name not in answers}
        absent = {name for name, file in files.items() if not (file and os.path.lexists(file))}
        return absent | {name for name, answer in answers.items() if not answer}

    def _asked(self, names: list[str]) -> tuple[dict[str, str | None], list[str]]:
        """Each one's version, and those for which no listing gave it, so that their server was asked."""
        answers: dict[str, str | None] = {**self.listings.versions(names)}
        unlisted = [name for name in names if name not in answers or name.lower().endswith(".vrt")]
        if unlisted:
            seconds = round(min(max(self.time_limit, 1), _PATIENCE))
            impatient = {"GDAL_HTTP_MAX_RETRY": "0", "GDAL_HTTP_TIMEOUT": str(seconds)}
            ask = partial(run_here, options=gdal_options(secrets=True) | impatient)
            with ThreadPoolExecutor(_AT_ONCE) as threads:
                answers |= zip(unlisted, threads.map(ask, [partial(_served, name) for name in unlisted]), strict=True)
        return answers, unlisted


def _may_be_read_twice(name: str) -> bool:
    """A pipe may not."""
    file = local_file(name) or ""
    return os.path.isfile(file) or os.path.isdir(file) or not file


def _identity(name: str, is_trusted: bool) -> str:
    """A digest of an input's content. For a reference, which may be vast and is only partly read, a sample serves."""
    return (None if is_trusted else read_content(name, is_trusted)) or sample_content(name, is_trusted)


def _is_served(name: str) -> bool:
    return is_remote(name) and not (is_basemap(name) or is_search(name) or export_parts(name))


def _served(name: str) -> str | None:
    """The version that a server holds. Pixels stand in if it states none, and for a VRT, whose sources may change."""
    with suppress(CovgmmError):
        stated = served_version(with_options(name).source)
        if stated is None or is_vector(redact(name)) or (stated and not redact(name).lower().endswith(".vrt")):
            return stated
        return sample_content(name, is_trusted=True)
    return None
