"""Write under temporary names, then rename: nobody ever sees half a file."""

import ctypes
import errno
import os
import platform
import shutil
import sys
import tempfile
import threading
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from rs_covgmm.errors import CovgmmError, TransientError
from rs_covgmm.storage.guard import Guard

_PREFIX = f".rs-covgmm-{zlib.crc32(platform.node().encode()):08x}-"
JOURNALS = ("-wal", "-shm", "-journal")
"""What a GIS that has a GeoPackage open keeps beside it."""
SIDECARS = (".aux.xml", ".ovr", ".msk")
"""What a GIS may leave beside a raster."""
_HERE, _EXCHANGE = -100, 2  # AT_FDCWD, and RENAME_EXCHANGE or RENAME_SWAP
_QUICK_SWEEP = 0.002  # seconds, which some thousand files take
_SWEEPS_APART = 1000  # times as long as one takes
_next_sweep: dict[Path, float] = {}
_held = set[tuple[int, str]]()  # the threads that hold a folder, with that folder


def cannot_write(path: Path, error: BaseException) -> CovgmmError:
    """The error for a failed write."""
    cause = getattr(error, "strerror", None) or str(error.__cause__ or error)
    if (getattr(error, "errno", None) or _trial_write(path)) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return TransientError(f"{path}: cannot write ({cause}); free some space")
    remedy = "close any program that has it open" if path.is_file() else "check that it is writable and has room"
    return CovgmmError(f"{path}: cannot write ({cause}); {remedy}")


def _trial_write(path: Path) -> int | None:
    """The error number of a megabyte's write beside a path. GDAL and SQLite give none for their own."""
    try:
        with tempfile.TemporaryFile(dir=path if path.is_dir() else path.parent) as trial:
            trial.write(bytes(2**20))
    except OSError as error:
        return error.errno
    return None


def check_writable(folder: Path) -> None:
    """Fail now, not after minutes of work, if a folder can be neither written nor made."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    try:
        _make_stage(existing).rmdir()
    except OSError as error:
        raise cannot_write(folder, error) from None


@contextmanager
def staging(folder: Path, guard: Guard, last: str | None = None, stale: Iterable[Path] = ()) -> Iterator[Path]:
    """A hidden folder whose entries move into ``folder`` if the block succeeds: all of them, or none.

    The ``stale`` files go at the same time. The entry named ``last`` is the first to go and the last to come, so
    that even after a kill, where it is, the rest belongs to it.
    """
    with hidden_stage(folder) as stage:
        yield stage
        for path in stage.rglob("*"):
            flush(path)
        with alone_in(folder):
            new = {folder / path.name: path for path in stage.iterdir()}
            _commit(stage, folder, last, guard.admit(new, [path for path in stale if path not in new]))
        flush(folder)


@contextmanager
def hidden_stage(folder: Path) -> Iterator[Path]:
    """A temporary folder inside another, which is made if need be. A failed write becomes our own error."""
    stage = None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _sweep(folder)
        yield (stage := _make_stage(folder))
    except OSError as error:
        raise cannot_write(folder, error) from None
    finally:
        if stage:
            shutil.rmtree(stage, ignore_errors=True)


def exchange_folders(new: Path, path: Path) -> None:
    """Put a staged folder at ``path``, and leave what was there in the stage. Nobody sees half of either."""
    if not (path.exists() and _exchanged(new, path)):
        with ExitStack() as rollback:
            _replace(new, path, new.with_name("earlier"), rollback, alone=True)
            rollback.pop_all()
    flush(path.parent)


def _exchanged(one: Path, other: Path) -> bool:
    """Swap two folders in one step. False where the system or the disk cannot, as Windows and NFS cannot."""
    system, names = ctypes.CDLL(None) if os.name == "posix" else None, (os.fsencode(one), os.fsencode(other))
    if on_linux := getattr(system, "renameat2", None):
        return bool(on_linux(_HERE, names[0], _HERE, names[1], _EXCHANGE) == 0)
    on_macos = getattr(system, "renamex_np", None)
    return bool(on_macos and on_macos(*names, _EXCHANGE) == 0)


@contextmanager
def alone_in(folder: Path) -> Iterator[None]:
    """Wait until no other writer, in any process, is changing a folder. A thread may enter again."""
    holder = threading.get_ident(), os.path.realpath(folder)
    if holder in _held or sys.platform == "win32":
        yield
        return
    import fcntl

    with ExitStack() as stack:
        with suppress(OSError):  # some network disks lock no folder
            stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        _held.add(holder)
        stack.callback(_held.discard, holder)
        yield


def sidecars_of(rasters: Iterable[Path]) -> list[Path]:
    """The sidecars of earlier outputs, which GDAL would lay over the new ones."""
    named = (path for path in rasters if path.suffix.lower() in (".tif", ".vrt", ".png", ".jpg", ".jpeg"))
    return [Path(f"{path}{suffix}") for path in named for suffix in SIDECARS]


def _commit(stage: Path, folder: Path, last: str | None, stale: Iterable[Path]) -> None:
    names = sorted((path.name for path in stage.iterdir()), key=lambda name: (name == last, name))
    # An old GeoPackage's journals would be replayed over the new one.
    journals = [folder / (name + end) for name in names if name.endswith(".gpkg") for end in JOURNALS]
    going = [*(folder / name for name in names if name == last), *journals, *stale]
    aside, at = _make_stage(stage), folder
    try:
        with ExitStack() as rollback:
            for at in going:
                if os.path.lexists(at) and not at.is_dir():
                    _move(at, aside / at.name, rollback)
            for name in names:
                at = folder / name
                _replace(stage / name, at, aside / name, rollback, alone=len(names) == 1)
            rollback.pop_all()
    except OSError as error:
        raise cannot_write(at, error) from None


def _move(source: Path, destination: Path, rollback: ExitStack) -> None:
    source.replace(destination)
    rollback.callback(destination.replace, source)


def _replace(new: Path, path: Path, kept: Path, rollback: ExitStack, alone: bool) -> None:
    """Put ``new`` at ``path``, keeping what was there until the rest have followed."""
    if path.is_dir() and new.is_dir():
        _move(path, kept, rollback)
    elif os.path.lexists(path) and not path.is_dir() and not alone:
        try:
            os.link(path, kept, follow_symlinks=False)  # unlike a rename, it leaves no moment with no file
            rollback.callback(kept.replace, path)
        except (OSError, NotImplementedError):
            _move(path, kept, rollback)
    if os.path.lexists(path):
        new.replace(path)
    else:
        _move(new, path, rollback)


def write_text(path: Path, text: str, guard: Guard) -> None:
    """Write UTF-8 text, all or nothing."""
    with staging(path.parent, guard) as stage:
        (stage / path.name).write_text(text, encoding="utf-8", errors="replace", newline="")


def _make_stage(folder: Path) -> Path:
    return Path(tempfile.mkdtemp(prefix=f"{_PREFIX}{os.getpid()}-", dir=folder))


def _sweep(folder: Path) -> None:
    """Remove the stages that killed processes of this machine have left. A full folder is swept seldom."""
    if time.monotonic() < _next_sweep.get(folder, 0):
        return
    began = time.monotonic()
    for stage in folder.glob(f"{_PREFIX}*") if os.name == "posix" else ():
        try:
            os.kill(int(stage.name.removeprefix(_PREFIX).partition("-")[0]), 0)
        except ProcessLookupError:
            shutil.rmtree(stage, ignore_errors=True)
        except (PermissionError, ValueError):
            continue
    if (taken := time.monotonic() - began) > _QUICK_SWEEP:
        _next_sweep[folder] = began + _SWEEPS_APART * taken


def flush(path: Path) -> None:
    """Wait until a file, or a folder's list of files, is on the disk."""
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
