"""Runs as processes of their own, which are killed, doubled, hung and crashed."""

import json
import os
import signal

import psutil
import pytest

from tests.support import OPTICAL, error_px, files_in, refused, start, wait_for


def add_scenes(archive, scenes, count):
    return [archive.add(f"{number}.tif", scenes.optical).name for number in range(count)]


def events(lines):
    return [event for event in map(json.loads, lines) if event["event"] == "scene"]


def until_a_scene_is_done(run):
    return next(found for line in run.stdout if (found := events([line])))


def gone(processes):
    return not any(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in processes)


@pytest.mark.slow
def test_after_kill_9_nothing_is_lost_or_done_twice(scenes, archive):
    names, out, stamps = add_scenes(archive, scenes, 6), archive.home / "out", {}
    moments = [
        lambda run: wait_for((out / "ledger.sqlite").exists),
        lambda run: wait_for(lambda: list(out.glob(".rs-covgmm-*")) or run.poll() is not None),
        until_a_scene_is_done,
    ]
    for moment in moments:
        with start("batch", archive.job, "--json", "--workers", 1) as run:
            moment(run)
            children = psutil.Process(run.pid).children()
            run.kill()
        wait_for(lambda children=children: gone(children))
        stamps = {path: path.stat().st_mtime_ns for path in out.glob("*.json")} | stamps
    assert 0 < len(archive.run()) < 6
    assert stamps == {path: path.stat().st_mtime_ns for path in stamps}
    assert archive.status()["counts"] == {"registered": 6}
    assert all(error_px((out / name).with_suffix(".vrt"), OPTICAL) < 0.05 for name in names)
    assert len(files_in(out)) == 6 * 5 + 5


@pytest.mark.parametrize(("sign", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_stops_it_cleanly_and_a_second_run_is_turned_away_until_then(scenes, archive, sign, status):
    add_scenes(archive, scenes, 1)
    os.mkfifo(archive.home / "archive/hangs.tif")
    with start("batch", archive.job, "--json", preexec_fn=lambda: signal.signal(sign, signal.SIG_DFL)) as run:
        until_a_scene_is_done(run)
        assert "another run is using it" in refused("batch", archive.job)
        assert archive.status()["counts"] == {"registered": 1, "pending": 1}
        children = psutil.Process(run.pid).children()
        run.send_signal(sign)
        assert run.communicate()[1] == "rs-covgmm: stopped; what was finished is kept\n"
    assert (run.returncode, gone(children)) == (status, True)
    assert "pending" in (archive.home / "out/summary.csv").read_text()


@pytest.mark.slow
def test_a_scene_that_hangs_meets_its_time_limit(scenes, archive):
    archive.add("b.tif", scenes.optical)
    os.mkfifo(archive.home / "archive/a.tif")
    archive.write("time_limit = 10", "workers = 1", "report = false")
    done = archive.run(status=1)
    assert (done["a.tif"]["reason"], done["b.tif"]["verdict"]) == ("time_limit", "registered")


def test_a_scene_that_crashes_its_worker_fails_alone(scenes, archive):
    archive.add("b.tif", scenes.optical)
    os.mkfifo(archive.home / "archive/a.tif")
    with start("batch", archive.job, "--json", "--workers", 1) as run:
        with (archive.home / "archive/a.tif").open("wb"):  # returns once the worker has opened the other end
            psutil.Process(run.pid).children()[0].send_signal(signal.SIGSEGV)
        done = events(run.communicate()[0].splitlines())
    assert run.returncode == 1
    assert [(each["verdict"], each["reason"]) for each in done] == [("failed", "crashed"), ("registered", None)]
