import json
import os
import pty
import re
import shlex
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
import typer.main

import rs_covgmm
from rs_covgmm.cli import app
from tests.support import cli, start

RIO = Path(sys.executable).with_name("rio")


def test_version():
    assert cli("--version") == f"rs-covgmm {rs_covgmm.__version__}\n"


def test_a_terminal_gets_a_progress_bar_and_a_pipe_gets_only_json(scenes, tmp_path):
    screen, terminal = pty.openpty()
    words = "register", scenes.reference, scenes.optical, "--out", tmp_path, "--json"
    run = start(*words, stderr=terminal, env=os.environ | {"TERM": "xterm"})
    os.close(terminal)
    shown = b""
    with suppress(OSError):  # how a terminal says that its program has gone
        while more := os.read(screen, 4096):
            shown += more
    os.close(screen)
    assert b"Opening" in shown
    assert json.loads(run.communicate()[0]) == json.loads((tmp_path / "optical.json").read_text())


@pytest.mark.parametrize(("target", "status"), [("optical", 0), ("unrelated", 3)])
def test_rio_runs_the_same_commands(scenes, tmp_path, target, status):
    words = [RIO, "covgmm", "register", scenes.reference, getattr(scenes, target), "--out", tmp_path, "--json"]
    run = subprocess.run(words, capture_output=True, text=True, check=False)
    assert (run.returncode, run.stderr) == (status, "")
    assert json.loads(run.stdout) == json.loads((tmp_path / f"{target}.json").read_text())


def test_every_command_has_an_example_under_h():
    for name in typer.main.get_command(app).commands:
        assert f"Example: rs-covgmm {name} " in cli(name, "-h")


def test_progress_never_restarts(scenes, tmp_path, monkeypatch):
    monkeypatch.setenv("RS_COVGMM_PROGRESS", "lines")
    percents = list(
        map(int, re.findall(r"progress (\d+)", cli("register", scenes.reference, scenes.optical, "-o", tmp_path)))
    )
    assert percents == sorted(percents)
    assert percents[0] < 10 < 70 < percents[-1]


def test_what_simulate_says_to_run_next_works(tmp_path):
    following = json.loads(cli("simulate", tmp_path / "a b", "--size", 160, "--json"))["next"]
    assert len(cli(*shlex.split(following)[1:], "--dry-run").splitlines()) == 2
