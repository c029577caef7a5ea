import pytest

from rs_covgmm.batch.job import read_job
from tests.support import refused

JOB = """# Zürich
reference = "reference.tif"
targets = ["archive/**/*.tif"]
out = "out"
"""


@pytest.mark.parametrize(
    "saved",
    [
        JOB.encode("utf-8-sig"),
        JOB.replace("\n", "\r\n").encode(),
        JOB.replace("\n", "\r\n").encode("utf-16"),
        JOB.encode("utf-16-be"),
        JOB.replace("/", "\\\\").encode(),
        JOB.replace("/", "\\").replace('"', "'").encode(),
    ],
)
def test_jobs_as_windows_editors_save_them(tmp_path, saved):
    (path := tmp_path / "job.toml").write_text(JOB)
    clean = read_job(path)
    path.write_bytes(saved)
    assert read_job(path) == clean
    assert (clean.targets, clean.out) == ((f"{tmp_path}/archive/**/*.tif",), tmp_path / "out")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (JOB + "max_shfit = '5px'", "unknown key 'max_shfit'; did you mean 'max_shift'?"),
        (JOB + "max-shift = '5px'", "did you mean 'max_shift'?"),
        (JOB + "format = 'cog'", "put it under [apply]"),
        (JOB + "[apply]\nmodel = 'rigid'", "move it above [apply]"),
        (JOB + "[apply]\nin_place = true\nformat = 'cog'", "in_place changes georeferencing only"),
        (JOB + "model = 'bendy'", "model is 'bendy'"),
        (JOB + "tile_size = '512'", "tile_size is '512'"),
        (JOB + "time_limit = 0", "time_limit is 0"),
        (JOB + "format_version = 2", "upgrade rs-covgmm"),
        (JOB.replace('out = "out"', ""), "has no out"),
        (JOB.replace("/", "\\"), "a backslash between double quotes"),
        (JOB.replace('"reference', '"data\\reference'), "read as an escape"),
        (JOB.replace('"out"', "'C:\\out'"), "Windows path"),
        (JOB.replace('"out"', "\u201cout\u201d"), "curly quotes"),
        (JOB.encode("cp1252"), "save the file as UTF-8"),
        (JOB, "reference matches no file"),
    ],
)
def test_a_faulty_job_is_told_its_cause(tmp_path, text, said):
    (tmp_path / "job.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
    line = refused("batch", tmp_path / "job.toml", "--dry-run")
    assert "job.toml: " in line and said in line
