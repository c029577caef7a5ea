import json
import os
import pty
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

import rs_covgmm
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
