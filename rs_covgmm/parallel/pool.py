"""Child processes that are kept between tasks, since starting one takes as long as a small scene.

A task that hangs or crashes there harms no other. docs/architecture.md says why this is not loky or pebble.
"""

import threading
from functools import partial
from typing import Any

from rs_covgmm.errors import redact
from rs_covgmm.parallel.child import Child, ChildDied
from rs_covgmm.parallel.tasks import Failure, T, Task, run_away, run_here
from rs_covgmm.storage.names import is_remote


class Pool:
    """Safe to share between threads. It grows to as many children as there are calls at once."""

    def __init__(self, preload: str, start: int = 0) -> None:
        """Make a pool of child processes. ``start`` children begin now to import the module named ``preload``."""
        self._preload, self._lock, self._closed = preload, threading.Lock(), False
        self._idle = [Child(preload) for _ in range(start)]
        self._living = set(self._idle)

    def call(self, name: str, task: Task[T], options: dict[str, Any], seconds: float | None = None) -> T | Failure:
        """The task's result, or why there is none. ``name`` is the file that messages blame."""
        child = self._take()
        if child is None:
            return Failure("crashed", redact(f"{name}: the run was stopped"))
        answer = _call_within(child, name, partial(run_away, name, task, options), seconds)
        with self._lock:
            # GDAL would go on giving a server's refusal from its cache.
            if isinstance(answer, Failure) and (answer.reason != "error" or is_remote(name)):
                self._discard(child)
            else:
                self._idle.append(child)
        return answer

    def call_here_or_in_child(self, here: Any, name: str, options: dict[str, Any], task: Task[T]) -> T | Failure:
        """This process takes a task whenever the lock ``here`` is free, and children take the rest."""
        if not here.acquire(blocking=False):
            return self.call(name, task, options)
        try:
            return run_here(task, options)
        finally:
            here.release()

    def close(self) -> None:
        """Kill every child. Calls in progress return a failure."""
        with self._lock:
            self._closed = True
            while self._idle:
                self._discard(self._idle.pop())
            for child in self._living:
                child.kill()

    def _take(self) -> Child | None:
        with self._lock:
            while self._idle:
                child = self._idle.pop()
                if child.alive:
                    return child
                self._discard(child)
            if self._closed:
                return None
            child = Child(self._preload)
            self._living.add(child)
            return child

    def _discard(self, child: Child) -> None:
        self._living.discard(child)
        child.close()


def _call_within(child: Child, name: str, call: Task[T | Failure], seconds: float | None) -> T | Failure:
    late = threading.Event()

    def time_out() -> None:
        late.set()
        child.kill()

    timer = threading.Timer(seconds or threading.TIMEOUT_MAX, time_out)
    timer.daemon = True
    try:
        child.call(int)  # starting up does not count against the limit
        timer.start()
        return child.call(call)
    except ChildDied as death:
        if late.is_set():
            return Failure("time_limit", redact(f"{name}: took over {seconds:g} s; check it, or raise time_limit"))
        remedy = "check the file, and free some memory or use fewer --workers"
        return Failure("crashed", redact(f"{name}: its worker died with status {death}; {remedy}"))
    finally:
        timer.cancel()
