"""A job's life in any order: after each run, ``out`` is what its scenes, settings and reviews give."""

import json
import os
import shutil
import tempfile
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path
from xml.etree import ElementTree as xml

import numpy as np
import pytest
import zarr
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule, run_state_machine_as_test

import rs_covgmm
from rs_covgmm.batch.job import read_job
from rs_covgmm.batch.log import QuietLog
from rs_covgmm.batch.opening import read_rows
from rs_covgmm.batch.reviewing import review_scenes
from rs_covgmm.batch.run import run_job
from rs_covgmm.simulate.scenes import GROUND, Pose, write_scene
from rs_covgmm.storage.names import place_of
from rs_covgmm.storage.stores import store_at
from tests.batch.stubs import Stubs
from tests.support import camera, transform_of

SHIFTS = [(3, -4), (-5, 1), (1, 6), (6, 2), (-2, -3), (4, 4), (-4, 5)]
CORNER, REFITTED_EAST = np.array([108, 108]), 9
SETTINGS = ["", 'model = "affine"', f"site = {[*GROUND * (110, 170), *GROUND * (170, 110)]}"]
BROKEN = None
ANY = st.integers(0, 59)


@cache
def image(pose):
    with tempfile.TemporaryDirectory() as folder:
        return write_scene(Path(folder, "a.tif"), lambda *given: camera()(*given)[:1], pose, 0).read_bytes()


class Job(RuleBasedStateMachine):
    """A delivery is known by its number in SHIFTS, and is made once. ``scenes`` has the one under each name."""

    stubs, in_bucket = None, False

    @initialize(extra=st.sampled_from(["", "", "mosaic = true", "cube = true", "[apply]\nin_place = true"]))
    def begin(self, extra):
        self.root = Path(tempfile.mkdtemp())
        self.home, self.extra, self.setting = self.root / "0", "" if self.in_bucket and "mosaic" in extra else extra, ""
        self.scenes, self.gone, self.settled, self.rejected, self.refitted = {}, {}, set(), set(), set()
        self.unused, self.reference, self.users_bytes, self.moves = list(range(len(SHIFTS))), -1, [], 0
        (self.home / "in").mkdir(parents=True)
        self.stubs.empty_buckets(), self.change_the_reference(), self.write_job(), self.add(), self.add(), self.run()

    @property
    def store(self):
        return store_at(place_of("s3://bucket/out") if self.in_bucket else self.home / "out")

    def write_job(self):
        out = "s3://bucket/out" if self.in_bucket else "out"
        lines = 'reference = "reference.tif"', 'targets = "in"', f'out = "{out}"', "workers = 1", "report = false"
        (self.home / "job.toml").write_text("\n".join([*lines, self.setting, self.extra]))

    def pick(self, among, number):
        return sorted(among)[number % len(among)]

    def good(self):
        return [name for name, delivery in self.scenes.items() if delivery is not BROKEN]

    def known_scene(self, number):
        """One that is both moved and changed between two runs would rightly be taken for another."""
        if self.has_moved_a_scene:
            self.run()
        return self.pick(self.scenes, number)

    def deliver(self, name):
        self.scenes[name] = self.unused.pop(0)
        (self.home / "in" / name).write_bytes(image(Pose((64, 64), (*CORNER,), SHIFTS[self.scenes[name]])))

    # What happens to the inputs

    @precondition(lambda self: self.unused)
    @rule()
    def add(self):
        self.deliver(f"2024-01-0{self.unused[0] + 1}.tif")

    @precondition(lambda self: self.unused)
    @rule(number=ANY)
    def deliver_again(self, number):
        self.deliver(self.known_scene(number))

    @rule(number=ANY)
    def touch(self, number):
        os.utime(self.pick([self.home / "reference.tif", *self.home.glob("in/**/*.tif")], number))

    @rule(number=ANY)
    def corrupt(self, number):
        self.scenes[name := self.known_scene(number)] = BROKEN
        (self.home / "in" / name).write_text(f"half of {name}")

    @precondition(lambda self: self.settled & {*self.scenes.values()})
    @rule(number=ANY)
    def move(self, number):
        name, self.moves = self.pick([n for n in self.scenes if self.scenes[n] in self.settled], number), self.moves + 1
        self.has_moved_a_scene = True
        (folder := self.home / f"in/year{self.moves}").mkdir()
        for path in self.home.glob(f"in/{name}*"):
            path.rename(folder / path.name)
        self.scenes[f"{folder.name}/{Path(name).name}"] = self.scenes.pop(name)

    @precondition(lambda self: len(self.scenes) > 1 and self.good())
    @rule(number=ANY)
    def clear(self, number):
        self.run()
        self.gone[name] = self.scenes.pop(name := self.pick(self.good(), number))
        (self.home / "in" / name).unlink()

    @precondition(lambda self: self.reference < 2)
    @rule()
    def change_the_reference(self):
        """It is stated one pixel further east each time."""
        self.reference, self.refitted = self.reference + 1, set()
        (self.home / "reference.tif").write_bytes(image(Pose((80, 80), (100, 100), (-self.reference, 0))))

    @rule(setting=st.sampled_from(SETTINGS))
    def change_a_setting(self, setting):
        self.setting = setting
        self.write_job()

    @rule(keeps=st.booleans())
    def move_or_copy_the_folder(self, keeps):
        self.moves += 1
        self.home = Path((shutil.copytree if keeps else shutil.move)(self.home, self.root / str(self.moves)))

    # What happens to the outputs

    @rule(number=ANY, harm=st.sampled_from(["edit", "cut", "delete"]))
    def harm_an_output(self, number, harm):
        names = [name for name in self.store.below("") if name[0] not in ".l" and ".edited" not in name]
        kept = [name.removesuffix("tif") for name in self.gone]
        names = [name for name in names if not name.startswith((*kept, "cube.zarr/" if kept else "/"))]
        names = [name for name in names if not (self.refitted and name.endswith((".json", ".gpkg")))]
        name = self.pick([name for name in names if not name.startswith("cube") or name[-1].isdigit()] or [""], number)
        if name and (content := self.store.read(name)) in self.users_bytes:
            return
        if name and harm == "delete":
            self.store.remove([name])
        elif name:
            self.users_bytes.append(content[: len(content) // 2] if harm == "cut" else b"my notes on %d" % number)
            self.store.put(name, self.users_bytes[-1])

    @rule()
    def delete_the_ledger(self):
        self.store.remove(["ledger.sqlite"])

    @precondition(lambda self: self.good())
    @rule(number=ANY, rejects=st.booleans())
    def review(self, number, rejects):
        self.run()
        name = self.pick([*self.good(), *(self.gone if rejects else ())], number)
        review_scenes(self.store.out, [(name, "rejected" if rejects else None)], "a reviewer", QuietLog())
        (self.rejected.add if rejects else self.rejected.discard)((self.scenes | self.gone)[name])
        self.check()

    @precondition(lambda self: "in_place" not in self.extra and {*self.scenes.values()} - {BROKEN, *self.rejected})
    @rule(number=ANY)
    def refit(self, number):
        self.run()
        name = self.pick([name for name in self.good() if self.scenes[name] not in self.rejected], number)
        places = [(x, y, *GROUND * (x + CORNER[0] + REFITTED_EAST, y + CORNER[1])) for x in (9, 55) for y in (9, 55)]
        np.savetxt(points := self.root / "points.csv", places, delimiter=",", header="col,row,x,y", comments="")
        result = self.store.out / name.replace(".tif", ".gpkg")
        rs_covgmm.refit(result, points=points, model="translation").write(result.parent, overwrite=True, report=False)
        self.refitted.add(self.scenes[name])

    # Runs

    @rule(writes=ANY)
    def kill_a_run(self, writes):
        with self.stubs.killed_after(writes):
            self.run_once()

    @rule()
    def run(self):
        self.run_once()
        self.settled, self.has_moved_a_scene = {*self.scenes.values()} - {BROKEN}, False
        self.check()

    def run_once(self):
        run_job(read_job(self.home / "job.toml"), False, QuietLog())

    def teardown(self):
        try:
            self.run()
            done = self.stubs.matched, self.stubs.writes
            self.run_once()
            assert (self.stubs.matched, self.stubs.writes) == done, "a second run did something"
        finally:
            with suppress(AttributeError):
                shutil.rmtree(self.root)

    def check(self):
        store, every = self.store, self.scenes | self.gone
        rows = {row.scene: row for row in read_rows(store.out).rows.values()}
        verdicts = {name: self.verdict(delivery) for name, delivery in every.items()}
        assert {name: row.verdict for name, row in rows.items()} == verdicts
        delivered = sorted(name for name in every if verdicts[name] == "registered")
        names = store.below("")
        overviews = [name for name in names if name.endswith(".vrt") and ".edited" not in name and name != "mosaic.vrt"]
        assert sorted(overviews) == [name.replace(".tif", ".vrt") for name in delivered]
        assert all(name.encode() in store.read("summary.csv") for name in every)
        for name in self.good():
            self.check_scene(name, is_delivered=name in delivered)
        assert set(self.users_bytes) <= {store.read(name) for name in names if not name.startswith(".job")}
        if "mosaic" in self.extra:
            shown = store.read("mosaic.vrt") or b""
            assert [name for name in sorted(every) if name[:-4].encode() + b".mosaic" in shown] == delivered
        if "cube" in self.extra:
            self.check_cube(delivered)

    def verdict(self, delivery):
        return "failed" if delivery is BROKEN else "rejected" if delivery in self.rejected else "registered"

    def check_scene(self, name, is_delivered):
        delivery = self.scenes[name]
        stated = CORNER
        true = CORNER + np.array(
            (REFITTED_EAST, 0) if delivery in self.refitted else np.add(SHIFTS[delivery], (self.reference, 0))
        )
        original = transform_of(self.home / "in" / name)
        is_moved = is_delivered and "in_place" in self.extra
        assert ~GROUND * (original * (32, 32)) == pytest.approx((true if is_moved else stated) + 32, abs=0.3)
        if is_delivered:
            view = xml.fromstring(self.store.read(name.replace(".tif", ".vrt")))
            x, across, _, y, _, down = map(float, view.findtext("GeoTransform").split(","))
            assert ~GROUND * (x + 32 * across, y + 32 * down) == pytest.approx(true + 32, abs=0.5)
            assert view.findtext(".//SourceFilename") == str(self.home / "in" / name)
            record = json.loads(self.store.read(name.replace(".tif", ".json")))
            assert record["id"] in xml.tostring(view).decode()

    def check_cube(self, delivered):
        assert bool(self.store.below("cube.zarr")) == bool(delivered)
        if delivered:
            cube = zarr.open_group(self.store.array("cube.zarr"), mode="r", zarr_format=2)
            assert sorted(cube["scene"][:]) == delivered
            (pixels,) = (array[:] for _, array in cube.arrays() if array.ndim == 3)
            assert all(len(np.unique(date)) > 20 for date in pixels)


@pytest.mark.parametrize("in_bucket", [False, True], ids=["folder", "bucket"])
@pytest.mark.parametrize("number", range(2))
def test_any_history(monkeypatch, in_bucket, number):
    machine = type("Job", (Job,), {"stubs": Stubs(monkeypatch), "in_bucket": in_bucket})
    limits = settings(
        max_examples=int(os.environ.get("RS_COVGMM_HISTORIES", 50)),
        stateful_step_count=8,
        derandomize=False,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    with warnings.catch_warnings(action="ignore"):
        run_state_machine_as_test(seed(number)(machine), settings=limits)
