"""A dask.distributed cluster: connect, make sure that its workers can do the work, and run a graph there."""

import os
import queue
import stat
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from rs_covgmm._version import __version__
from rs_covgmm.errors import CovgmmError, redact
from rs_covgmm.parallel.pool import Pool
from rs_covgmm.parallel.tasks import Failure, T, Task
from rs_covgmm.storage.atomic import cannot_write
from rs_covgmm.storage.names import local_file

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 60
_POLL_SECONDS = 1.0


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client of a scheduler that has at least one worker, all of them with this version of rs-covgmm."""
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError):
        raise CovgmmError(f"{address}: no Dask scheduler answers there; start one, or leave out --scheduler") from None
    with client:
        _check_alive(client)
        _check_versions(client)
        yield client


def _check_alive(client: Any) -> None:
    """Fail, instead of waiting for ever, if the scheduler is gone or stays without workers."""
    if client.status != "running":
        raise CovgmmError("the Dask cluster lost its scheduler; start it, and run this again")
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except OSError:
        raise CovgmmError(f"{client.scheduler.address}: has no workers; start one with `dask worker`") from None


def _ask_workers(client: Any, question: Callable[..., T], *arguments: Any) -> dict[str, T]:
    """Each worker's answer, by its address. One that has just died gives none."""
    return client.run(question, *arguments, on_error="ignore")


def _check_versions(client: Any) -> None:
    def installed() -> str | None:  # a nested function travels whole, so a worker needs nothing of ours to run it
        try:
            from rs_covgmm._version import __version__ as version
        except ImportError:
            return None
        return version

    for worker, version in _ask_workers(client, installed).items():
        if version != __version__:
            raise CovgmmError(f"{worker}: {_other_version(version, __version__)}")


def _other_version(found: str | None, wanted: str) -> str:
    return f"this Dask worker has {f'rs-covgmm {found}' if found else 'no rs-covgmm'}; install {wanted} there"


def check_inputs(client: Any, names: Iterable[str]) -> None:
    """Refuse a cluster with a worker that lacks one of these files, or has another file under its name."""
    sizes = _sizes([file for name in set(names) if (file := local_file(name))])
    for worker, seen in _ask_workers(client, _sizes, list(sizes)).items():
        # A file that is still being delivered has another size by now, here too.
        differing = {file: size for file, size in sizes.items() if seen.get(file) != size}
        if lacking := sorted(differing.items() & _sizes(differing).items()):
            raise CovgmmError(
                f"{lacking[0][0]}: the Dask worker {worker} does not see this file; "
                "mount the inputs there under the same paths"
            )


def _sizes(files: Iterable[str]) -> dict[str, int]:
    sizes = {}
    for file in files:
        with suppress(OSError):
            status = os.stat(file)
            sizes[file] = 0 if stat.S_ISDIR(status.st_mode) else status.st_size
    return sizes


def check_shared(client: Any, folder: Path) -> None:
    """Refuse a cluster with a worker that cannot write to this very folder: it may have another under its name."""
    mark = folder / f".probe-{uuid.uuid4().hex}"
    try:
        mark.touch()
        strangers = [worker for worker, shared in _ask_workers(client, _can_write_beside, mark).items() if not shared]
        mark.unlink()
    except OSError as error:
        raise cannot_write(folder, error) from None
    if strangers:
        raise CovgmmError(
            f"{folder}: the Dask worker {strangers[0]} cannot write to this folder; mount it there under the same path"
        )


def _can_write_beside(mark: Path) -> bool:
    return os.path.exists(mark) and os.access(mark.parent, os.W_OK)


@cache
def _workers_pool(preload: str) -> Pool:
    """The pool of child processes on a Dask worker, which lasts as long as the worker."""
    return Pool(preload)


def call_on_worker(
    version: str, preload: str, name: str, task: Task[T], options: dict[str, Any], seconds: float
) -> T | Failure:
    """Run a task in a child of a worker, which may have joined since the cluster was checked."""
    if version != __version__:
        return Failure("unavailable", redact(f"{name}: {_other_version(__version__, version)}"))
    return _workers_pool(preload).call(name, task, options, seconds)


def run_graph(client: Any, graph: dict[Any, Any]) -> Iterator[tuple[Any, Any]]:
    """Each task's key and result, as it finishes. The result is a ``WorkersDied`` if it kept killing its workers."""
    from distributed import KilledWorker

    finished = queue.SimpleQueue[Any]()
    waiting = set(client.get(graph, list(graph), sync=False))
    for future in waiting:
        future.add_done_callback(finished.put)
    while waiting:
        try:
            future = finished.get(timeout=_POLL_SECONDS)
            answer = future.result(timeout=_WORKER_SECONDS)
        except queue.Empty:
            _check_alive(client)
            continue
        except TimeoutError:  # its worker died holding the result, and another is making it again
            _check_alive(client)
            finished.put(future)
            continue
        except KilledWorker:
            answer = WorkersDied()
        except (CancelledError, OSError) as error:
            raise CovgmmError(f"the Dask cluster lost a task ({type(error).__name__}); run this again") from None
        waiting.remove(future)
        yield future.key, answer


class WorkersDied:
    """Stands for the result of a task that Dask has given up on."""
