from functools import partial

import pytest
import rasterio

from rs_covgmm.errors import redact
from rs_covgmm.inputs.opening import open_scene
from rs_covgmm.parallel.runner import open_runner
from rs_covgmm.storage.environment import gdal_options
from tests.server import SECRET
from tests.support import OPTICAL, cli, copy, error_px, read, refused, register

PRIVATE = [
    "http://user:{secret}@{host}/private/{name}",
    "http://{host}/private/{name}?sig={secret}&se=1",
    "/vsicurl/http://user:{secret}@{host}/private/{name}",
]


def test_a_url_is_registered_and_its_vrt_opens(scenes, served, tmp_path):
    copy(scenes.optical, tmp_path / "served/b.tif")
    register(scenes.reference, f"http://{served}/b.tif", tmp_path / "out")
    assert error_px(tmp_path / "out/b.vrt", OPTICAL) < 0.05
    assert (read(tmp_path / "out/b.vrt") == read(scenes.optical)).all()


@pytest.mark.parametrize("form", PRIVATE)
def test_credentials_reach_no_output(scenes, served, tmp_path, form):
    for name, source in (("a.tif", scenes.reference), ("b.tif", scenes.optical)):
        copy(source, tmp_path / "served/private" / name)
    reference, target, missing = (form.format(secret=SECRET, host=served, name=f"{name}.tif") for name in "abc")
    (tmp_path / "served/private/d d.tif").write_bytes(scenes.optical.read_bytes()[:40_000])
    out = tmp_path / "out"
    said = cli("register", reference, target, "--out", out, "--write-points")
    said += cli("apply", out / "b.json", target, "--format", "cog", "--out", out)
    said += cli("apply", out / "b.json", target, "--resample", "cubic", "--out", out / "stack")
    for broken in (missing, missing.replace("c.tif", "d d.tif")):
        said += refused("register", reference, broken, "--out", out)
    assert "truncated" in said
    (tmp_path / "job.toml").write_text(
        f'reference = "{reference}"\ntargets = ["{target}", "{missing}"]\nout = "out/job"'
    )
    said += cli("batch", tmp_path / "job.toml", "--dry-run") + cli("batch", tmp_path / "job.toml", "--json", status=1)
    assert '"registered": 1' in said
    assert error_px(out / "b.tif", OPTICAL) < 0.05
    assert SECRET not in said
    assert not [path for path in out.rglob("*") if path.is_file() and SECRET.encode() in path.read_bytes()]


@pytest.mark.parametrize(
    ("text", "clean"),
    [
        ("https://me:p@ss@host/a.tif: failed", "https://host/a.tif: failed"),
        ("'s3://key:secret@bucket/a.tif?x=1' and more", "'s3://bucket/a.tif' and more"),
        ("/vsicurl?url=https://host/a.tif&cookie=c", "/vsicurl"),
        (r'"<a href=\"https://x/p?id=1\">"', r'"<a href=\"https://x/p\">"'),
        ("/data/what?.tif", "/data/what?.tif"),
    ],
)
def test_redaction(text, clean):
    assert redact(text) == clean


def test_credentials_in_a_rasterio_env_reach_helper_processes(scenes, served, tmp_path):
    copy(scenes.optical, tmp_path / "served/private/b.tif")
    with rasterio.Env(GDAL_HTTP_USERPWD=f"user:{SECRET}"), open_runner(1, None, None) as runner:
        name, answers = f"http://{served}/private/b.tif", []
        with runner.with_processes("os") as isolating:
            isolating.run_isolated([(name, partial(open_scene, name))], 60, lambda _, found: answers.append(found))
        assert "GDAL_HTTP_USERPWD" not in gdal_options(secrets=False)
    assert answers[0].width == 256
