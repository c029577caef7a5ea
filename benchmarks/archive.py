"""Does a batch take time in proportion to its scenes and no more memory, and is an idle rerun quick?"""

import argparse
import os
import tempfile
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

from benchmarks.pairs import print_table
from benchmarks.processes import COMMAND, timed
from rs_covgmm.batch.job import read_job
from rs_covgmm.batch.ledger import open_ledger
from rs_covgmm.batch.run import dry_run
from rs_covgmm.simulate.archive import write_archive


def make_job(home: Path, count: int):
    """An archive of hard links to one simulated scene, a hundred to a folder."""
    write_archive(home / "source", 256, 0, overwrite=False)
    for number in range(count):
        path = home / f"archive/{number // 100}/scene{number}.tif"
        path.parent.mkdir(parents=True, exist_ok=True)
        os.link(home / "source/archive/2024/sar_vv.tif", path)
    (home / "job.toml").write_text('reference = "source/reference.tif"\ntargets = ["archive/**/*.tif"]\nout = "out"\n')
    return home / "job.toml"


def record_as_done(path: Path, model: Path):
    """Fill a job's ledger and out folder with copies of a real outcome, instead of spending hours on them."""
    job = read_job(path)
    with open_ledger(model) as ledger:
        outcome = ledger.current()[0].outcome
    rows = []
    for each in dry_run(job, False, SimpleNamespace(warning=print, listed=print)):
        outputs = tuple(str(Path(each.scene.key).with_suffix(Path(name).suffix)) for name in outcome.outputs)
        each.scene.folder.mkdir(parents=True, exist_ok=True)
        for name, original in zip(outputs, outcome.outputs, strict=True):
            os.link(model / original, job.out / name)
        rows.append((each.scene.key, each.fingerprint, replace(outcome, outputs=outputs)))
    with open_ledger(job.out) as ledger:
        ledger.record(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=int, nargs="+", default=[20, 60, 200])
    parser.add_argument("--recorded", type=int, default=10_000)
    options = parser.parse_args()
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for count in options.scenes:
            job = make_job(Path(scratch, str(count)), count)
            run = timed(*COMMAND, "batch", job)
            rows.append([f"{count} new", f"{run.seconds:.1f}", f"{run.seconds / count:.2f}", f"{run.megabytes:.0f}"])
        idle = make_job(Path(scratch, "idle"), options.recorded)
        record_as_done(idle, job.parent / "out")
        run = timed(*COMMAND, "batch", idle)
        rows.append([f"{options.recorded:,} recorded, none due", f"{run.seconds:.1f}", "", f"{run.megabytes:.0f}"])
    print_table(["Scenes", "Seconds", "Seconds a scene", "MB, all processes"], rows)


if __name__ == "__main__":
    main()
