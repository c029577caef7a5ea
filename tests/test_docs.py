"""The documented examples run, and the reference pages leave nothing out."""

import glob
import json
import re
import shlex
import subprocess
import sys
from dataclasses import fields
from typing import get_args

import cv2
import numpy as np
import pyogrio
import pytest
import typer.main

from rs_covgmm.batch.job import read_job
from rs_covgmm.batch.job_file import JobFile
from rs_covgmm.cli import app
from rs_covgmm.errors import WarningCode
from rs_covgmm.formats.reasons import Reason
from rs_covgmm.settings import ApplySettings
from tests.providers import packed, sentinel_1, sentinel_2, serve_api, stac_item
from tests.support import ON_PATH, ROOT, cli, copy, read, rewrite

_WITH_COMMANDS = "tutorial", "commands", "batch", "relief", "series", "displacement", "recipes", "audit"
NUMBER = re.compile(r"[-+]?\d+(?:\.\d+)?")
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]


def page(name):
    return (ROOT / name).read_text()


def blocks(name, language):
    return re.findall(rf"```{language}\n(.*?)```", page(name), re.DOTALL)


def unmentioned(names, *pages):
    return [name for name in names if not re.search(rf"`[^`]*(?<![\w-]){name}\b", "".join(map(page, pages)))]


@pytest.mark.parametrize("name", ["README.md", *(f"docs/{topic}.md" for topic in _WITH_COMMANDS)])
def test_the_commands_run(scenes, checkout, name):
    for make in (sentinel_1, sentinel_2) if "recipes" in name else ():
        packed(make, "zip")(scenes, checkout / "downloads")
    commands = [shlex.split(line, comments=True) for block in blocks(name, "sh") for line in block.splitlines()]
    for program, *words in filter(None, commands):
        if program == "rs-covgmm":
            cli(*(found for word in words for found in glob.glob(word) or [word]))
        elif program in ("cp", "rio"):
            subprocess.run([program, *words], env=ON_PATH, check=True)
    assert list(checkout.rglob("audit.html" if "audit" in name else "*.vrt"))


def test_the_readme_shows_what_the_demo_prints(checkout):
    (demo,) = re.findall(r"/rs-covgmm (.*)", page("Makefile"))
    printed, (shown,) = cli(*demo.split()), blocks("README.md", "text")
    assert NUMBER.sub("N", printed) == NUMBER.sub("N", shown)
    assert list(map(float, NUMBER.findall(printed))) == pytest.approx(list(map(float, NUMBER.findall(shown))), rel=0.03)
    record, (excerpt,) = json.loads((checkout / "out/demo/sar_vv.json").read_text()), blocks("docs/outputs.md", "json")
    for key, value in json.loads(excerpt).items():
        if isinstance(value, dict):
            assert {name: record[key][name] for name in value} == pytest.approx(value, rel=0.03)
        else:
            assert record[key] == value


def test_the_python_examples_run(checkout):
    exec("".join(blocks("docs/api.md", "python")), {})
    assert (checkout / "out/api/sar_vv.vrt").exists()


def test_the_readme_gets_from_two_arrays_to_a_matrix(scenes):
    names = {"optical": read(scenes.reference)[:, 72:328, 72:328], "sar": read(scenes.sar)[0, 32:288, 32:288]}
    exec(*blocks("README.md", "python"), names)
    assert names["matrix"] @ (128, 128, 1) == pytest.approx((139.3, 120.4, 1), abs=0.5)
    assert names["aligned"].shape == (256, 256)


def test_the_python_examples_are_typed(tmp_path):
    promises = """
import geopandas, pandas, xarray
from typing import assert_type
assert_type(result.matches, geopandas.GeoDataFrame)
assert_type(result.resample(), xarray.DataArray)
assert_type(result.resample(xarray.Dataset()), xarray.Dataset)
assert_type(result.displacement(), xarray.Dataset)
assert_type(rs_covgmm.stack("out"), xarray.Dataset)
assert_type(rs_covgmm.run_batch("job.toml"), pandas.DataFrame)
assert_type(rs_covgmm.assess(result, "points.csv")["after"]["rmse"], float)
"""
    examples = ["".join(blocks("docs/api.md", "python")) + promises, *blocks("docs/recipes.md", "python")]
    for number, example in enumerate(examples):
        (tmp_path / f"example_{number}.py").write_text(example)
    flags = "--follow-imports=silent", "--disable-error-code=operator"  # rioxarray says that it may return a list
    words = [sys.executable, "-m", "mypy", *flags, *map(str, tmp_path.glob("*.py"))]
    checked = subprocess.run(words, cwd=ROOT, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout


def test_the_notebook_recipe_runs(checkout):
    exec(blocks("docs/recipes.md", "python")[1], names := {})
    assert float(names["change"].median()) < 5


def test_the_recipe_from_a_search_to_a_plot_runs(checkout, served):
    items = []
    for day, hour, orbit in (("2024-06-15", 10, 79), ("2025-06-15", 10, 79), ("2025-06-15", 12, 122)):
        source, name = checkout / f"example_scenes/optical/{day}.tif", f"S2A_33TWK_{day.replace('-', '')}_{hour}_L2A"
        rewrite(source, checkout / f"served/{name}/B04.tif", read(source)[:1].astype("uint16") * 10, nodata=0)
        items.append(stac_item(name, red=f"http://{served}/{name}/B04.tif"))
        items[-1]["assets"]["red"] |= {  # as Earth Search has them
            "eo:bands": [{"name": "red", "common_name": "red", "center_wavelength": 0.665}],
            "raster:bands": [{"nodata": 0, "data_type": "uint16", "scale": 0.0001, "offset": -0.1}],
        }
        items[-1]["properties"] |= {
            "datetime": f"{day}T{hour}:00:00Z",
            "platform": "sentinel-2a",
            "s2:processing_baseline": "05.10",
            "s2:product_uri": f"S2A_MSIL2A_{day[:4]}0615T{hour}0031_N0510_R{orbit:03}_T33TWK_20250616T010203.SAFE",
            "earthsearch:boa_offset_applied": True,
        }
    serve_api(checkout / "served", f"http://{served}", items)
    recipe = blocks("docs/recipes.md", "python")[0]
    assert len(recipe.splitlines()) < 20
    exec(recipe.replace("https://stac.example.org/v1", f"http://{served}/api"), names := {})
    assert dict(names["cube"].sizes) == {"time": 2, "y": 200, "x": 200}
    first, second = names["cube"].red.to_numpy().astype("float32")
    assert first.min() > 0
    assert np.hypot(*cv2.phaseCorrelate(first, second, cv2.createHanningWindow((200, 200), cv2.CV_32F))[0]) < 0.3
    assert (checkout / "out/site.png").stat().st_size


def test_the_stac_recipe_runs(checkout, served):
    red = copy(checkout / "example_scenes/optical/2024-06-15.tif", checkout / "served/red.tif")
    serve_api(red.parent, f"http://{served}", [stac_item("a", red=f"http://{served}/red.tif")])
    (job,) = blocks("docs/recipes.md", "toml")
    (checkout / "job.toml").write_text(job.replace("https://stac.example.org/v1", f"http://{served}/api"))
    assert "1 scene: 1 registered" in cli("batch", checkout / "job.toml")


def test_the_smallest_job_is_one(tmp_path):
    (tmp_path / "job.toml").write_text(*blocks("docs/batch.md", "toml"))
    assert read_job(tmp_path / "job.toml").out == tmp_path / "out"


def test_every_flag_job_key_and_reason_is_documented():
    commands = typer.main.get_command(app).commands.values()
    flags = {flag for command in commands for each in command.params for flag in each.opts if flag.startswith("--")}
    assert not unmentioned(
        flags, "docs/commands.md", "docs/batch.md", "docs/displacement.md", "docs/review.md", "docs/audit.md"
    )
    assert not unmentioned([*JobFile.model_fields, *(each.name for each in fields(ApplySettings))], "docs/batch.md")
    assert not unmentioned([*get_args(Reason), *get_args(WarningCode)], "docs/troubleshooting.md")


def test_every_json_key_and_layer_field_is_documented(bent):
    names = set()
    record = json.loads((bent / "bent.json").read_text()) | {"settings": None, "versions": None}
    json.loads(json.dumps(record), object_hook=names.update)
    for layer, _ in pyogrio.list_layers(bent / "bent.gpkg"):
        if layer != "layer_styles":
            names |= {layer, *pyogrio.read_info(bent / "bent.gpkg", layer=layer)["fields"]}
    assert not unmentioned(names, "docs/outputs.md")


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", path.read_text()):
        linked = path.parent / name if name else path
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
