"""Give pyogrio a path that it cannot take for a URI. It reads ``new!site.gpkg`` as ``site.gpkg``, and cuts at ``;``."""

import glob
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rs_covgmm.storage.names import is_local

_MISREAD = re.compile(r"[!;\t\r\n]")


@contextmanager
def plainly_named(name: str | Path) -> Iterator[str]:
    """A name by which to read or write a vector file and its sidecars: its own, or a link to it in another folder.

    Files that are made beside the link are moved to their places afterwards. On Windows pyogrio leaves paths alone.
    """
    if os.name == "nt" or not (is_local(str(name)) and _MISREAD.search(str(name))):
        yield str(name)
        return
    path = Path(name).absolute()
    stem = _MISREAD.sub("_", path.stem)
    with tempfile.TemporaryDirectory(prefix="rs-covgmm-") as folder:
        for part in path.parent.glob(f"{glob.escape(path.stem)}.*"):
            Path(folder, stem + part.name.removeprefix(path.stem)).symlink_to(part)
        yield os.path.join(folder, stem + path.suffix)
        for new in (each for each in Path(folder).iterdir() if not each.is_symlink()):
            shutil.move(new, path.with_name(path.stem + new.name.removeprefix(stem)))
