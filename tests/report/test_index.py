"""The review page, in a real browser."""

import os
import shutil
import subprocess
from dataclasses import replace

import pytest
from playwright.sync_api import sync_playwright
from skimage.io import imread

from rs_covgmm.batch.opening import read_rows
from rs_covgmm.batch.summary import write_summary
from tests.support import ON_PATH, missing

ODD = "-it's $(odd) <b>.tif"


@pytest.fixture
def page():
    """It fails the test if a script fails, or if anything is asked for that is no file."""
    program = shutil.which("chromium") or shutil.which("chromium-browser") or missing("Chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, chromium_sandbox=os.geteuid() != 0)
        opened, faults = browser.new_context(offline=True).new_page(), []
        opened.on("pageerror", lambda error: faults.append(error))
        opened.on("request", lambda request: request.url.startswith(("file:", "data:")) or faults.append(request.url))
        yield opened
        assert not faults


def test_scenes_are_marked_by_keyboard_and_the_command_does_that(archive, scenes, page):
    for name, source in (("good.tif", scenes.optical), (ODD, scenes.sar), ("far.tif", scenes.optical)):
        archive.add(name, source)
    archive.add("elsewhere.tif", scenes.unrelated)
    archive.write('[scenes."far"]', 'max_shift = "80m"')
    archive.run(status=3)
    page.goto((archive.home / "out/index.html").as_uri())
    assert page.locator("#rows a").all_inner_texts() == ["far.tif", "elsewhere.tif", ODD, "good.tif"]
    for key in ("a", "j", "a", "ArrowDown", "r", "j", "r", "r", "c"):
        page.keyboard.press(key)
    page.wait_for_function("() => [...document.querySelectorAll('#rows img')].every(image => image.naturalWidth > 300)")
    page.focus("#filter"), page.keyboard.press("Control+v")
    command = page.input_value("#filter")
    page.fill("#filter", ""), page.click("#rows a"), page.go_back()
    assert page.input_value("#command") == command

    subprocess.run(command, shell=True, env=ON_PATH, check=True)
    verdicts = {row["scene"]: (row["verdict"], bool(row["review"])) for row in archive.status()["scenes"]}
    assert verdicts == {
        "far.tif": ("registered", True),
        ODD: ("rejected", True),
        "elsewhere.tif": ("rejected", False),
        "good.tif": ("registered", False),
    }


def test_the_picture_has_the_targets_edges_on_the_references_only_after_the_correction(archive, scenes):
    archive.add("a.tif", scenes.optical)
    archive.run()
    picture = imread(archive.home / "out/a.webp").astype(float)
    slopes = []
    for half in (picture[:, :176], picture[:, -176:]):
        on_edge, green = (half[..., 0] - half[..., 2] > 50)[2:-2, 2:-2], half[..., 1]
        slope = abs(green[4:, 2:-2] - green[:-4, 2:-2]) + abs(green[2:-2, 4:] - green[2:-2, :-4])
        slopes.append(slope[on_edge].mean())
    assert slopes[1] > 1.4 * slopes[0]


def test_the_keys_step_from_page_to_page_of_many_scenes(archive, scenes, page):
    archive.add("a.tif", scenes.optical)
    archive.run()
    (row,) = read_rows(out := archive.home / "out").rows.values()
    (out / "summary.gpkg").unlink()
    write_summary(out, out, [row, *(replace(row, scene=f"b{number:04}.tif") for number in range(2000))], [], "1px")
    page.goto((archive.home / "out/index.html").as_uri())
    page.click("#forth")
    for key in "kr":
        page.keyboard.press(key)
    assert page.input_value("#command").endswith(" b0098.tif --reject")
    assert page.locator("#rows tr").count() == 100
