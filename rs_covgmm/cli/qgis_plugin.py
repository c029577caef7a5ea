"""``rs-covgmm qgis-plugin``."""

import json
import shutil
import sysconfig
from pathlib import Path

from rs_covgmm._version import __version__
from rs_covgmm.cli import terminal

_NAME = "rs_covgmm_qgis"


def qgis_plugin(out: terminal.Out, as_json: terminal.Json = False, overwrite: terminal.Overwrite = False) -> None:
    """Write the QGIS plugin, as a zip to install."""
    from zipfile import ZipFile

    from rs_covgmm.storage.atomic import staging
    from rs_covgmm.storage.guard import Guard

    path, source = out / f"{_NAME}.zip", Path(__file__).parents[1] / "qgis_plugin"
    with staging(out, Guard(overwrite)) as stage, ZipFile(stage / path.name, "w") as plugin:
        for module in sorted(source.glob("*.py")):
            plugin.writestr(f"{_NAME}/{module.name}", module.read_bytes())
        plugin.writestr(f"{_NAME}/metadata.txt", (source / "metadata.txt").read_text().format(version=__version__))
        plugin.writestr(f"{_NAME}/command.txt", shutil.which("rs-covgmm", path=sysconfig.get_path("scripts")) or "")
    said = f"Wrote {path}. In QGIS, choose Plugins > Manage and Install Plugins > Install from ZIP."
    terminal.say(json.dumps({"written": [str(path)]}) if as_json else said)
