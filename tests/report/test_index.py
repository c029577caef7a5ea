"""The review page, in a real browser."""

import base64
import json
import math
import os
import re
import shlex
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright
from skimage.io import imread

from rs_covgmm.batch.opening import read_rows
from rs_covgmm.batch.rows import Row
from rs_covgmm.batch.summary import write_summary
from rs_covgmm.report.thumbnail import PANEL
from rs_covgmm.storage.names import place_of
from tests.support import ON_PATH, SAR, Archive, cli, copy, missing

ODD = "-it's $(odd) <b>.tif"


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser") or missing("Chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, chromium_sandbox=os.geteuid() != 0)


@pytest.fixture
def page(browser):
    """It fails the test if a script fails, or if anything is asked for that is no file."""
    with browser.new_context(offline=True, viewport={"width": 1280, "height": 1000}) as context:
        opened, faults = context.new_page(), []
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


def test_the_picture_shows_shared_edges_only_after_the_correction_and_the_peak_where_it_was_found(archive, scenes):
    archive.add("a.tif", scenes.sar)
    archive.run()
    before, after, surface = np.split(imread(archive.home / "out/a.webp").astype(float)[:PANEL], 3, axis=1)
    yellow = [(each[..., 0] - each[..., 2] > 100).mean() for each in (before, after)]
    assert yellow[1] > max(10 * yellow[0], 0.03)
    stored = json.loads((archive.home / "out/a.json").read_text())["evidence"]["surface"]
    shift = np.subtract(stored["found"], stored["stated"]) * stored["step_px"]
    assert shift == pytest.approx(SAR.shift, abs=1)
    x, y = np.multiply(stored["found"], PANEL / math.isqrt(len(base64.b64decode(stored["scores"])))).astype(int)
    assert surface[y, x, 1] > 180 and np.median(surface[..., 1]) < 80


@pytest.fixture(scope="module")
def many(scenes, tmp_path_factory):
    """The address of a page of 2,000 scenes, each with one real scene's report."""
    archive = Archive(tmp_path_factory.mktemp("many"))
    copy(scenes.reference, archive.home / "reference.tif"), archive.add("2024/b0150.tif", scenes.optical)
    archive.write(), archive.run()
    (row,) = read_rows(out := archive.home / "out").rows.values()
    (out / "summary.gpkg").unlink()
    unknown = {**row.figures, "offset_rmse_px": None}
    rows = [
        replace(row, scene=f"2024/b{number:04}.tif", date="2024-06-15", figures=row.figures if number % 4 else unknown)
        for number in range(1999)
    ]
    rejected = replace(row, scene="2024/z.tif").without_verdict("rejected", "no_texture", "It is blank.")
    write_summary(out, out, [*rows, rejected], [], "1px")
    return (out / "index.html").as_uri()


def marked(page):
    return page.input_value("#command").split()[3:-1]


def press(page, keys):
    for key in keys:
        page.keyboard.press(key)


def test_the_keys_step_from_page_to_page_of_many_scenes(many, page):
    page.goto(many), page.click("#forth")
    page.locator("#rows tr").first.scroll_into_view_if_needed()
    press(page, "kr")
    assert marked(page) == ["2024/b0098.tif"] and page.locator("#rows tr").count() == 100


def test_a_key_marks_only_the_scene_on_the_screen(many, page):
    page.set_viewport_size({"width": 1100, "height": 500}), page.goto(many)
    press(page, "r")
    assert marked(page) == []
    press(page, "j" * 12)
    page.click("[aria-current] a"), page.go_back(), press(page, "r")
    assert marked(page) == ["2024/b0011.tif"]
    expect(page.locator("[aria-current]")).to_be_in_viewport()
    page.click("#clear"), page.evaluate("byId('rows').children[60].scrollIntoView()"), press(page, "r")
    assert marked(page) == ["2024/b0059.tif"]


def test_the_list_is_the_same_after_a_visit_to_a_report(many, page):
    page.goto(many)
    page.fill("#filter", "b0"), page.select_option("#verdict", "misaligned")
    page.click("[data-sort=name]"), page.click("[data-sort=name]"), page.click("#forth")
    shown = page.locator("#rows a").all_inner_texts(), page.inner_text("#count")
    page.locator("#rows a").nth(3).click(), page.go_back()
    assert (page.locator("#rows a").all_inner_texts(), page.inner_text("#count")) == shown
    assert (page.input_value("#filter"), page.input_value("#verdict"), shown[1]) == (
        "b0",
        "misaligned",
        "101 to 200 of 750",
    )


def test_a_report_leads_back_to_its_row_and_the_marks_last(many, page):
    page.goto(many), page.locator("[data-mark=reject]").nth(1).click()
    page.locator("#rows a").nth(1).click(), page.click("nav a")
    expect(page.locator("[aria-current] a")).to_have_text("2024/b0150.tif")
    expect(page.locator("[aria-current]")).to_be_in_viewport()
    assert marked(page) == ["2024/b0000.tif"]


def test_letters_do_not_change_the_dropdown(many, page):
    page.set_viewport_size({"width": 1100, "height": 1200}), page.goto(many)
    page.focus("#verdict"), page.select_option("#verdict", "unknown"), press(page, "jr")
    assert (page.input_value("#verdict"), marked(page)) == ("unknown", ["2024/b0004.tif"])


def test_alignments_and_reasons_are_counted_and_a_corrected_scene_reads_so(many, page):
    page.goto(many)
    assert "1,499 misaligned, 500 unknown" in page.inner_text("header") and "1 no_texture" in page.inner_text("header")
    assert "corrected alignment unknown" in " ".join(page.locator("#rows .name").nth(1).inner_text().split())
    assert "corrected was misaligned" in " ".join(page.locator("#rows .name").nth(2).inner_text().split())
    page.select_option("#verdict", "no_texture")
    assert page.locator("#rows a").all_inner_texts() == ["2024/z.tif"]


@pytest.mark.parametrize("width", [400, 820, 1024])
def test_the_list_can_be_read_in_a_narrow_window(many, page, width):
    page.set_viewport_size({"width": width, "height": 900}), page.goto(many)
    assert page.locator("#rows .name").nth(1).bounding_box()["width"] > 200
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_a_picture_is_enlarged_and_blinks(many, page):
    page.goto(many), page.locator("[data-enlarge]").nth(1).click()
    assert page.locator("#boards").bounding_box()["width"] > 800
    panel, frames = page.locator("#blinking div").first, []
    for time in (0, 500):
        panel.evaluate(
            f"panel => panel.getAnimations().forEach(each => {{ each.pause(); each.currentTime = {time}; }})"
        )
        frames.append(panel.screenshot())
    assert frames[0] != frames[1]


def test_marks_that_have_been_run_are_not_run_again(archive, scenes, page):
    archive.add("a.tif", scenes.optical), archive.add("b.tif", scenes.sar), archive.run()
    page.goto((archive.home / "out/index.html").as_uri())
    page.locator("tr", has_text="a.tif").locator("[data-mark=reject]").click(), page.reload()
    subprocess.run(page.input_value("#command"), shell=True, env=ON_PATH, check=True)
    page.reload(), page.locator("tr", has_text="b.tif").locator("[data-mark=reject]").click()
    assert marked(page) == ["b.tif"]


def test_a_scene_that_can_be_accepted_shows_its_figures_and_advice_for_the_job(archive, scenes, page):
    archive.add("a.tif", scenes.optical), archive.write('max_shift = "80m"'), archive.run(status=3)
    page.goto((archive.home / "out/index.html").as_uri())
    assert page.inner_text("#rows .offset").startswith("11") and "px" in page.inner_text("#rows .uncertainty")
    page.click("#rows a")
    text = page.inner_text("body")
    assert "If its correction is accepted" in text and "Uncertainty" in text and page.is_visible("#viewer")
    assert "`max_shift`" in text and "--max-shift" not in text


def powershell_words(line):
    """By about_Quoting_Rules: any of five single quotes delimits a verbatim string, in which it is doubled."""
    quote = "['\u2018-\u201b]"
    words = re.findall(rf"{quote}(?:(?!{quote}).|{quote}{{2}})*{quote}|[\w./:-]+(?= |$)|(?=\S)", line)
    return [re.sub(f"{quote}({quote})", r"\1", word[1:-1]) if re.match(quote, word) else word for word in words]


def cmd_words(line):
    """cmd expands %NAME% anywhere, and acts on & | < > ^ outside quotes. The C runtime then splits the rest."""
    line = re.sub(r"%\w+%", "expanded", line)
    assert not re.search(r"[&|<>]", re.sub(r'"[^"]*"|\^.', "", line))
    words, is_quoted = [""], False
    for token in re.findall(r'\\*"|.', re.sub(r'("[^"]*")|\^(.)', lambda found: found[1] or found[2], line)):
        if token.endswith('"'):
            words[-1] += "\\" * ((len(token) - 1) // 2) + '"' * ((len(token) - 1) % 2)
            is_quoted ^= len(token) % 2 == 1
        elif token == " " and not is_quoted:
            words.append("")
        else:
            words[-1] += token
    return words


@pytest.mark.parametrize(
    ("shell", "split"), [("sh", shlex.split), ("PowerShell", powershell_words), ("cmd", cmd_words)]
)
def test_the_command_for_a_bucket_is_quoted_for_each_shell(page, tmp_path, shell, split):
    names = ["a b&c^d.tif", "it's \u2019$x;(y).tif", "%PATH%,@z.tif", "back\\", "`x`{1}#.tif"]
    rows = [Row(scene=name, target=name, verdict="failed") for name in names]
    write_summary(tmp_path, place_of("s3://bucket/my out"), rows, [], "1px")
    page.goto((tmp_path / "index.html").as_uri()), page.select_option("#shell", shell)
    for button in page.locator("[data-mark=reject]").all():
        button.click()
    assert split(page.input_value("#command")) == ["rs-covgmm", "review", "s3://bucket/my out", *names, "--reject"]


def test_an_audits_page_draws_its_plots(archive, scenes, page):
    for year in range(2020, 2023):
        archive.add(f"{year}-06-01.tif", scenes.optical)
    cli("audit", archive.job, "--limit", "15m", "-o", archive.home / "audit", status=3)
    page.goto((archive.home / "audit/audit.html").as_uri())
    is_coloured = """canvas => canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data
        .some((value, at, all) => at % 4 === 0 && value - all[at + 2] > 100)"""
    assert [page.locator(name).evaluate(is_coloured) for name in ("#map", "#scatter", "#drift")] == [True] * 3
