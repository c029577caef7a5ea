"""Run a call in a child process, so that a scene which hangs or crashes takes nothing else with it.

Children are plain subprocesses, since a Dask worker may not use multiprocessing. Each serves one call after
another, and exits when its parent's end of the pipe closes, however the parent died.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from rs_covgmm.errors import CovgmmError, redact
from rs_covgmm.raster.files import gdal_environment

T = TypeVar("T")

_START_SECONDS = 300
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@dataclass(frozen=True)
class Failure:
    reason: str
    message: str


class _Child:
    def __init__(self) -> None:
        command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"]
        # In a session of its own, Ctrl-C reaches only the parent, which then stops it.
        self.process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | _ONE_THREAD,
            start_new_session=True,
        )
        self.late = False

    def call(self, call: Callable[[], Any], options: dict[str, Any], seconds: float) -> Any:
        assert self.process.stdin and self.process.stdout
        timer = threading.Timer(seconds, self._time_out)
        timer.daemon = True
        timer.start()
        try:
            pickle.dump((call, options), self.process.stdin)
            self.process.stdin.flush()
            return pickle.load(self.process.stdout)
        finally:
            timer.cancel()

    def _time_out(self) -> None:
        self.late = True
        self.process.kill()

    def close(self) -> None:
        self.process.kill()
        with suppress(OSError, ValueError, subprocess.TimeoutExpired):
            self.process.communicate(timeout=5)


_idle: queue.SimpleQueue[_Child] = queue.SimpleQueue()
_living: set[_Child] = set()


def run_sandboxed(name: str, call: Callable[[], T], options: dict[str, Any], seconds: float) -> T | Failure:
    """The call's result, or why there is none. ``name`` is the file that messages blame."""
    child, fresh = _take()
    try:
        if fresh:  # starting up does not count against the time limit
            child.call(_warm_up, {}, _START_SECONDS)
        result: T | Failure = child.call(call, options, seconds)
    except (EOFError, OSError, ValueError, pickle.UnpicklingError):
        _living.discard(child)
        child.close()
        if child.late:
            return Failure(
                "time_limit", redact(f"{name}: took over {seconds:g} s; check the file, or raise time_limit")
            )
        died = f"its worker died with status {child.process.returncode}"
        return Failure("crashed", redact(f"{name}: {died}; check the file and free memory, then use --retry-failed"))
    _idle.put(child)
    return result


def _take() -> tuple[_Child, bool]:
    with suppress(queue.Empty):
        while (child := _idle.get_nowait()).process.poll() is not None:
            _living.discard(child)
            child.close()
        return child, False
    child = _Child()
    _living.add(child)
    return child, True


def stop_children() -> None:
    """Kill every child of this process. Calls in progress return a failure."""
    for child in list(_living):
        child.process.kill()
        with suppress(subprocess.TimeoutExpired):
            child.process.wait(5)


def _warm_up() -> None:
    import rs_covgmm.batch.work  # noqa: F401


def serve() -> None:
    """The child's main loop."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must stay out of the pipe
    calls: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                calls.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        call, options = calls.get()
        try:
            with gdal_environment(options):
                answer = call()
        except CovgmmError as error:
            answer = Failure("error", str(error))
        except Exception as error:
            answer = Failure("error", str(CovgmmError(f"unexpected {error!r}; please report it")))
        pickle.dump(answer, answers)
        answers.flush()
