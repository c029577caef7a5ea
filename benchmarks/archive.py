"""Does a batch take time in proportion to its scenes and no more memory, and are an idle rerun and its page quick?"""

import argparse
import json
import os
import shutil
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

from benchmarks.pairs import print_table, write_chip
from benchmarks.processes import COMMAND, timed
from benchmarks.recorded import first_outcome, record_as_done
from rs_covgmm.simulate.archive import write_archive
from rs_covgmm.storage.stores import store_at

WORKERS = 2


def make_job(home: Path, count: int, reference: Path, make_scene):
    """An archive with a hundred scenes to a folder. ``make_scene`` writes one to a path."""
    for number in range(count):
        path = home / f"archive/{number // 100}/scene{number}.tif"
        path.parent.mkdir(parents=True, exist_ok=True)
        make_scene(path)
    keys = f"reference = {json.dumps(str(reference.absolute()))}", 'targets = ["archive/**/*.tif"]', 'out = "out"'
    (home / "job.toml").write_text("\n".join([*keys, 'search = "local"', f"workers = {WORKERS}"]))
    return home / "job.toml"


def linking(model: Path, out: Path):
    def link(name, new_name):
        (out / new_name).parent.mkdir(parents=True, exist_ok=True)
        os.link(model / name, out / new_name)
        return store_at(out).stamps([new_name])[new_name]

    return link


def opening(page: Path) -> float:
    """The seconds that Chromium takes to load a page and draw it."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), chromium_sandbox=False)
        tab, began = browser.new_page(), time.perf_counter()
        tab.goto(page.as_uri())
        tab.screenshot()
        return time.perf_counter() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--pair", nargs=2, type=Path, metavar="FILE", help="a reference, and a target to cut chips from"
    )
    parser.add_argument("--side", type=int, default=128, help="of a chip, in pixels")
    parser.add_argument("--scenes", type=int, nargs="+", default=[100, 2000])
    parser.add_argument("--recorded", type=int, default=10_000)
    options = parser.parse_args()
    rng, rows = np.random.default_rng(0), []
    with tempfile.TemporaryDirectory() as scratch:
        home = Path(scratch)
        write_archive(home / "source", 512, 0, overwrite=False)
        reference, target = options.pair or (home / "source/reference.tif", home / "source/archive/2024/sar_vv.tif")

        def cut_chip(path):
            write_chip(target, path, options.side, rng.random(2))

        for count in options.scenes:
            job = make_job(home / str(count), count, reference, cut_chip)
            run = timed(*COMMAND, "batch", job, statuses=(0, 3))
            rate = count / run.seconds / WORKERS
            rows.append([f"{count:,} new", f"{run.seconds:.1f}", f"{rate:.1f}", f"{run.megabytes:.0f}"])
        idle = make_job(
            home / "idle", options.recorded, reference, partial(os.link, job.parent / "archive/0/scene0.tif")
        )
        record_as_done(idle, first_outcome(job.parent / "out"), linking(job.parent / "out", idle.parent / "out"))
        run = timed(*COMMAND, "batch", idle, statuses=(0, 3))
        rows.append(
            [f"{options.recorded:,} recorded, and a new summary", f"{run.seconds:.1f}", "", f"{run.megabytes:.0f}"]
        )
        run = timed(*COMMAND, "batch", idle, statuses=(0, 3))
        rows.append([f"{options.recorded:,} recorded, none due", f"{run.seconds:.1f}", "", f"{run.megabytes:.0f}"])
        rows.append(["Opening their index.html", f"{opening(idle.parent / 'out/index.html'):.1f}", "", ""])
    print_table(["Scenes", "Seconds", "Scenes a second for each core", "MB, all processes"], rows)


if __name__ == "__main__":
    main()
