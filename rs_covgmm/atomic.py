"""Write under temporary names, then rename: nobody ever sees half a file."""

import errno
import os
import platform
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rs_covgmm.errors import CovgmmError

_PREFIX = f".rs-covgmm-{zlib.crc32(platform.node().encode()):08x}-"


def cannot_write(path: Path, error: BaseException) -> CovgmmError:
    """The error for a failed write."""
    cause = getattr(error, "strerror", None) or str(error.__cause__ or error)
    full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    remedy = "free some space" if full else "check that the folder is writable and has room"
    return CovgmmError(f"{path}: cannot write ({cause}); {remedy}")


def check_free(paths: list[Path], overwrite: bool) -> None:
    """Refuse to replace what exists, unless told to."""
    for path in paths:
        if os.path.lexists(path) and not overwrite:
            raise CovgmmError(f"{path}: already exists; pass --overwrite to replace it, or choose another folder")


def check_writable(folder: Path) -> None:
    """Fail now, not after minutes of work, if a folder can be neither written nor made."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    try:
        _make_stage(existing).rmdir()
    except OSError as error:
        raise cannot_write(folder, error) from None


@contextmanager
def staging(folder: Path, last: str | None = None) -> Iterator[Path]:
    """A hidden folder whose entries move into ``folder`` if the block succeeds, the one named ``last`` at the end."""
    stage = None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _sweep(folder)
        stage = _make_stage(folder)
        yield stage
        for path in stage.rglob("*"):
            _flush(path)
        for path in sorted(stage.iterdir(), key=lambda path: path.name == last):
            if path.is_dir() and (folder / path.name).is_dir():
                (folder / path.name).rename(stage / f"{_PREFIX}{path.name}")
            path.replace(folder / path.name)
        _flush(folder)
    except OSError as error:
        raise cannot_write(folder, error) from None
    finally:
        if stage:
            shutil.rmtree(stage, ignore_errors=True)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text, all or nothing."""
    with staging(path.parent) as stage:
        (stage / path.name).write_text(text, encoding="utf-8", errors="replace", newline="")


def _make_stage(folder: Path) -> Path:
    return Path(tempfile.mkdtemp(prefix=f"{_PREFIX}{os.getpid()}-", dir=folder))


def _sweep(folder: Path) -> None:
    """Remove the stages that killed processes of this machine have left."""
    for stage in folder.glob(f"{_PREFIX}*") if os.name == "posix" else ():
        try:
            os.kill(int(stage.name.removeprefix(_PREFIX).partition("-")[0]), 0)
        except ProcessLookupError:
            shutil.rmtree(stage, ignore_errors=True)
        except (PermissionError, ValueError):
            continue


def _flush(path: Path) -> None:
    if path.is_file():
        with path.open("rb") as file, suppress(PermissionError):
            if os.name != "nt":  # Windows syncs only what is open for writing
                os.fsync(file.fileno())
        return
    with suppress(OSError):  # not every system can sync a folder
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
