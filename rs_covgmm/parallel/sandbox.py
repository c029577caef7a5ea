"""Run a call in a child process under a time limit, so that a scene which hangs or crashes harms no other."""

import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from rs_covgmm.errors import CovgmmError, redact
from rs_covgmm.parallel.child import Child, ChildDied
from rs_covgmm.parallel.runner import run_task

T = TypeVar("T")

# Children are kept between calls, on a Dask worker too, since starting one takes as long as a small scene.
_idle: queue.SimpleQueue[Child] = queue.SimpleQueue()
_living: set[Child] = set()


@dataclass(frozen=True)
class Failure:
    reason: str
    message: str


def run_sandboxed(name: str, call: Callable[[], T], options: dict[str, Any], seconds: float) -> T | Failure:
    """The call's result, or why there is none. ``name`` is the file that messages blame."""
    child, late = _take(), threading.Event()

    def time_out() -> None:
        late.set()
        child.kill()

    timer = threading.Timer(seconds, time_out)
    timer.daemon = True
    try:
        child.call(int)  # starting up does not count against the limit
        timer.start()
        return child.call(partial(run_task, call, options, away=True))
    except CovgmmError as error:
        return Failure("error", str(error))
    except ChildDied as death:
        if late.is_set():
            return Failure(
                "time_limit", redact(f"{name}: took over {seconds:g} s; check the file, or raise time_limit")
            )
        remedy = "check the file and free memory, then use --retry-failed"
        return Failure("crashed", redact(f"{name}: its worker died with status {death}; {remedy}"))
    finally:
        timer.cancel()
        _idle.put(child)


def _take() -> Child:
    with suppress(queue.Empty):
        while not (child := _idle.get_nowait()).alive:
            _living.discard(child)
            child.close()
        return child
    child = Child(preload="rs_covgmm.batch.work")
    _living.add(child)
    return child


def stop_children() -> None:
    """Kill every child of this process. Calls in progress return a failure."""
    for child in list(_living):
        child.kill()
