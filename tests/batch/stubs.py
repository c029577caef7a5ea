"""Stand-ins for what is slow in a job, so that its bookkeeping can be tried many times; and a way to kill a run."""

import pickle
import sqlite3
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path

from obstore.store import MemoryStore

from rs_covgmm.batch.contents import read_content
from rs_covgmm.batch.estimates import renamed, settings_key
from rs_covgmm.formats import geopackage
from rs_covgmm.registration import refitting, reopening
from rs_covgmm.registration.reopening import Reopened
from rs_covgmm.series import layers
from rs_covgmm.storage.bucket_store import BucketStore
from rs_covgmm.storage.buckets import Bucket
from rs_covgmm.storage.folder_store import FolderStore
from rs_covgmm.storage.stores import store_at

_ANSWERS = {}


class Killed(BaseException):
    pass


class Stubs:
    """Counts what a job matches and writes. Each pair is really matched once; after that, its answer is looked up."""

    def __init__(self, monkeypatch, matching=True):
        self.matched, self.writes, self._writes_left = 0, 0, None
        if matching:
            monkeypatch.setattr(layers, "register_scene", self._remembering(layers.register_scene))
            monkeypatch.setattr("rs_covgmm.registration.outcome.Registration.thumbnail", lambda _: b"a picture")
            monkeypatch.setattr("rs_covgmm.formats.geopackage.write_geopackage", _write_database)
            for module in (refitting, reopening, geopackage):
                monkeypatch.setattr(module, "read_geopackage", _read_database)
            monkeypatch.setattr("rs_covgmm.batch.summary._write_layers", lambda path, *_: _write_database(path))
        monkeypatch.setattr("rs_covgmm.storage.buckets.WRITES_APART", 0)
        monkeypatch.setattr("os.fsync", lambda _: None)
        self.empty_buckets = (buckets := cache(lambda name: Bucket(f"/vsis3/{name}/", MemoryStore()))).cache_clear
        monkeypatch.setattr("rs_covgmm.storage.buckets._opened", lambda _scheme, name, *_: buckets(name))
        for store in (FolderStore, BucketStore):
            for name in ("put", "remove", "rename", "copy", "exchange"):
                monkeypatch.setattr(store, name, self._mortal(getattr(store, name)))

    @contextmanager
    def killed_after(self, writes):
        """From then on, nothing reaches a store, as if the process had gone."""
        self._writes_left = writes
        try:
            yield
        except Killed:
            pass
        finally:
            self._writes_left = None

    def _mortal(self, write):
        def watched(store, names, *more):
            if isinstance(names, str) or (names := list(names)):
                if self._writes_left is not None and (self._writes_left <= 0):
                    raise Killed
                self.writes += 1
                self._writes_left = self._writes_left and self._writes_left - 1
            return write(store, names, *more)

        return watched

    def _remembering(self, register):
        def remembered(references, target, settings, initial):
            self.matched += 1
            names = [each.name for each in references]
            key = read_content(target.name, True), read_content(names[0], True), settings_key(settings)
            if key not in _ANSWERS:
                found = register(references, target, settings, initial=initial)
                _ANSWERS[key] = found.record, found.matches
            record, matches = _ANSWERS[key]
            record = renamed(record, target.name, names, settings)
            record = replace(record, target=replace(record.target, acquisition=target.acquisition))
            return Reopened(Path(target.name), record, in_memory={target.name: target}).registration(matches)

        return remembered


def _write_database(path, *content):
    with closing(sqlite3.connect(path)) as database, database:
        database.executescript("PRAGMA synchronous = OFF; CREATE TABLE gpkg_contents (a); CREATE TABLE content (a)")
        database.execute("INSERT INTO content VALUES (?)", [pickle.dumps(content)])


def _read_database(path):
    with store_at(path.parent).fetched(path.name) as copy, closing(sqlite3.connect(copy)) as database:
        return pickle.loads(database.execute("SELECT a FROM content").fetchone()[0])
