import os
import re
import shutil
import subprocess

import numpy as np
from skimage.io import imread

from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.reading import read_record
from rs_covgmm.formats.reasons import REMEDIES
from rs_covgmm.report.comparison import Comparison, Pictures
from rs_covgmm.report.page import report_html
from tests.support import cli, copy, missing

HOSTILE = "<img src=x onerror=alert(1)>&\"'"


def screenshot(html, folder, name):
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or missing("Chromium")
    (folder / f"{name}.html").write_text(html)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync window-size=1100,2400" + " no-sandbox" * (os.geteuid() == 0)
    paths = f"--user-data-dir={folder}/{name}", f"--screenshot={folder}/{name}.png", f"file://{folder}/{name}.html"
    subprocess.run([browser, *(f"--{flag}" for flag in flags.split()), *paths], capture_output=True, check=True)
    return imread(folder / f"{name}.png")[..., 0].astype(int)


def test_the_page_leads_with_the_verdict_and_needs_no_network(registered):
    html = (registered / "sar.html").read_text()
    body = html.partition("<body>")[2]
    parts = (
        "Registered sar.tif",
        "Before and after",
        "At full resolution",
        "circle is CE90",
        "Profile across",
        "Settings",
    )
    assert [body.index(part) for part in parts] == sorted(body.index(part) for part in parts)
    assert all(address.startswith("data:") for address in re.findall(r'(?:src|href)="([^"]*)', html))


def test_a_rejection_shows_both_images_the_reason_and_what_to_try(rejected):
    html = (rejected / "unrelated.html").read_text()
    assert html.count("data:image/jpeg") == 3 and "Correlation surface" in html
    assert "better than chance" in html
    assert REMEDIES["no_match"] in html


def test_the_controls_change_the_picture_in_chromium(registered, tmp_path):
    html = (registered / "sar.html").read_text()
    shown = screenshot(html, tmp_path, "after")
    assert ((shown > 30) & (shown < 220)).mean() > 0.2
    for choice in ("[value=before]", "[value=checker]", "#in"):
        click = f"<script>addEventListener('load', () => document.querySelector('{choice}').click())</script>"
        assert (np.abs(screenshot(html + click, tmp_path, choice.strip("#[]")) - shown) > 20).mean() > 0.02


def test_file_names_stay_text(scenes, tmp_path):
    copy(scenes.optical, tmp_path / f"in/{HOSTILE}.tif")
    (tmp_path / "job.toml").write_text(f'reference = "{scenes.reference}"\ntargets = "in"\nout = "out"')
    cli("batch", tmp_path / "job.toml")
    for name in (HOSTILE, "index"):
        html = (tmp_path / f"out/{name}.html").read_text()
        assert "<img src=x" not in html
        assert "&lt;img src=x" in html


def test_the_page_stays_under_5_mb_with_any_number_of_matches_and_the_worst_pixels(registered):
    rng, record = np.random.default_rng(0), read_record(registered / "sar.json")
    places = rng.uniform(np.min(record.footprint, axis=0), np.max(record.footprint, axis=0), (200_000, 2))
    table = MatchTable.of_points(places, places + rng.normal(0, 5, places.shape))
    table.residual[:] = table.reference - places
    whole, chip = (Comparison(*rng.integers(2, size=(3, side, side)).astype("float32")) for side in (1100, 240))
    assert len(report_html(record, record, table, Pictures(whole, [chip] * 4), None)) < 5_000_000
