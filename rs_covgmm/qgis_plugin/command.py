"""Find the installed command and run it, with progress and a way to cancel."""

from __future__ import annotations

import json
import os
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

from processing.core.ProcessingConfig import ProcessingConfig
from qgis.core import QgsProcessingException

SETTING = "RS_COVGMM_COMMAND"
_REJECTED = 3
_PROGRESS = re.compile(r"progress (\d+) (.*)")
# QGIS points these at its own Python, GDAL and PROJ, and the command brings others.
_OF_QGIS = ("PYTHONHOME", "PYTHONPATH", "GDAL_DATA", "GDAL_DRIVER_PATH", "PROJ_LIB", "PROJ_DATA")
_MISSING = (
    "The rs-covgmm command was not found. Install it apart from QGIS, with `pipx install` and its wheel or folder; "
    "or give its path under Settings > Options > Processing > Providers > rs-covgmm."
)


def find() -> str:
    """The one that the user names; or else the one on the PATH, the one that wrote this plugin, or pipx's."""
    named = ProcessingConfig.getSetting(SETTING) or os.environ.get(SETTING)
    recorded = Path(__file__).with_name("command.txt")
    usual = [
        "rs-covgmm",
        recorded.read_text(encoding="utf-8") if recorded.exists() else "",
        str(Path.home() / ".local/bin/rs-covgmm"),
    ]
    found = next(filter(None, map(shutil.which, [named] if named else usual)), None)
    if not found:
        raise QgsProcessingException(_MISSING)
    return found


def run(words: list[str], feedback: Any) -> dict[str, Any] | None:
    """What the command prints as JSON. None if it was cancelled."""
    environment = {key: value for key, value in os.environ.items() if key not in _OF_QGIS}
    environment |= {"RS_COVGMM_PROGRESS": "lines", "PYTHONIOENCODING": "utf-8"}
    command = [find(), words[0], "--json", *words[1:]]
    feedback.pushCommandInfo(subprocess.list2cmdline(command))
    with tempfile.TemporaryDirectory() as scratch:
        out, log = Path(scratch, "out"), Path(scratch, "log")
        with out.open("wb") as stdout, log.open("wb") as stderr:
            hidden = getattr(subprocess, "CREATE_NO_WINDOW", 0)
            process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr, env=environment, creationflags=hidden
            )
        while process.poll() is None and not feedback.isCanceled():
            time.sleep(0.1)
            for percent, stage in _PROGRESS.findall(log.read_text("utf-8", "replace"))[-1:]:
                feedback.setProgress(int(percent))
                feedback.setProgressText(stage)
        if process.poll() is None:
            process.terminate()  # it removes what it had begun to write
            process.wait()
            return None
        if process.returncode not in (0, _REJECTED):
            raise QgsProcessingException(_PROGRESS.sub("", log.read_text("utf-8", "replace")).strip())
        return dict(json.loads(out.read_text("utf-8")))
