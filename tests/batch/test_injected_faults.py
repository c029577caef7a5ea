import random
from pathlib import Path

import pytest

from rs_covgmm.simulate.scenes import Pose, write_scene
from tests.support import camera, cli, copy, error_px, files_in, read, transform_of

POSE = Pose((96, 96), (150, 150), (4, -3))
# Before the scene; its estimate; a manifest; two undo records and rasters; a manifest, five outputs, a manifest; after.
STEPS = 16


@pytest.mark.children
def test_a_fault_at_any_step_in_a_fresh_or_a_used_worker_loses_nothing(archive, monkeypatch):
    """A kill or a full disk costs a worker, so the next scene has a fresh one; the scene after that, a used one."""
    monkeypatch.syspath_prepend(Path(__file__).with_name("injected"))
    monkeypatch.setattr("rs_covgmm.batch.run.RETRY_PAUSES", ())
    rng, source = random.Random(0), write_scene(archive.home / "source.tif", camera(), POSE, 0)
    names = []
    for step in range(STEPS):
        ending = "kill" if step in (0, STEPS - 1) else rng.choice(["kill", "full"])
        names += [f"{step}a/{step}-{rng.choice(['denied', 'exit'])}.tif", f"{step}b/{step}-{ending}.tif"]
    names.append(f"last/{STEPS}-kill.tif")  # there is no such step
    rasters = [path for name in names for path in (archive.add(name, source), archive.add(f"{name}f", source))]
    copy(source, archive.home / "archive/bystander.tiff")
    lines = "workers = 1", "report = false", 'max_shift = "9px"', 'companions = "{stem}.tiff"'
    archive.write(*lines, "[apply]", "in_place = true")

    done = archive.run(status=1)
    assert [each["verdict"] for each in done.values()] == ["failed"] * 2 * STEPS + ["registered"]
    assert (archive.home / "out/summary.csv").read_text().count('"failed"') == 2 * STEPS
    for path in rasters:
        assert (read(path) == read(source)).all()
        assert transform_of(path) == POSE.stated or error_px(path, POSE) < 0.1

    archive.run("--retry-failed")
    assert max(error_px(path, POSE) for path in rasters) < 0.1
    assert not [name for name in files_in(archive.home) if ".rs-covgmm" in name]
    cli("undo", archive.home / "out")
    assert {transform_of(path) for path in rasters} == {POSE.stated}
    assert archive.status()["counts"] == {"pending": len(names)}
