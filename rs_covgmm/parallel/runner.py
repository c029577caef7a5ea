"""Run independent tasks as a Dask graph, on local threads or on a cluster."""

import os
import queue
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import cv2
from threadpoolctl import threadpool_limits

from rs_covgmm.errors import CovgmmError
from rs_covgmm.parallel.child import Child, ChildDied
from rs_covgmm.raster.files import gdal_environment, gdal_options

T = TypeVar("T")
Progress = Callable[[str, int, int], None]
"""Called with the stage's name, how many of its tasks are done, and how many there are."""

_MOST_DEFAULT_WORKERS = 8
_CONNECT_SECONDS = 10
_WORKER_SECONDS = 60


def default_workers() -> int:
    """The cores that this process may use, up to a number that keeps memory modest."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_DEFAULT_WORKERS)


@contextmanager
def single_threaded() -> Iterator[None]:
    """Keep BLAS and OpenCV to one thread each: tasks fill the cores, and sums must not depend on their number."""
    before = cv2.getNumThreads()
    cv2.setNumThreads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        cv2.setNumThreads(before)


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client of a dask.distributed scheduler that has at least one worker."""
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise CovgmmError(f"{address}: no Dask scheduler answers there; start one, or leave out --scheduler") from None
    with client:
        check_cluster(client)
        yield client


def check_cluster(client: Any) -> None:
    """Fail, instead of waiting for ever, if the scheduler is gone or stays without workers."""
    if client.status != "running":
        raise CovgmmError("the Dask cluster lost its scheduler; start it, and run this again")
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except OSError:
        raise CovgmmError(f"{client.scheduler.address}: has no workers; start one with `dask worker`") from None


def run_task(task: Callable[[], T], options: dict[str, Any], away: bool) -> T:
    """Run a task under the client's GDAL options; ``away`` if in another process than the client's."""
    if away:  # for good: a worker's other threads may be midway through tasks of their own
        cv2.setNumThreads(1)
        threadpool_limits(1)
    with gdal_environment(options):
        return task()


def _run_in_turn(places: queue.SimpleQueue[Child | None], task: Callable[[], T], options: dict[str, Any]) -> T:
    """Run a task in the next free helper process, or here."""
    helper = places.get()
    try:
        return helper.call(partial(run_task, task, options, True)) if helper else run_task(task, options, False)
    except ChildDied as death:
        raise CovgmmError(f"a worker process died with status {death}; free some memory, or use --workers 1") from None
    finally:
        places.put(helper)


@dataclass(frozen=True)
class Runner:
    """Results come back in the order of the tasks, whoever ran them."""

    workers: int
    client: Any = None
    progress: Progress | None = None
    helpers: tuple[Child, ...] = ()

    @contextmanager
    def with_helpers(self, wanted: bool) -> Iterator["Runner"]:
        """A runner with a process for each worker but one. Threads start at once, but wait for each other's Python."""
        count = self.workers - 1 if wanted and not self.client else 0
        helpers = tuple(Child(preload="rs_covgmm.registration.matching.passes") for _ in range(count))
        try:
            yield replace(self, helpers=helpers)
        finally:
            for helper in helpers:
                helper.kill()

    def report(self, stage: str, done: int = 0, total: int = 1) -> None:
        if self.progress:
            self.progress(stage, done, total)

    def run(self, stage: str, tasks: Sequence[Callable[[], T]]) -> list[T]:
        options, name = gdal_options(), f"{stage.lower().replace(' ', '_')}-{uuid.uuid4().hex}"
        if self.helpers:
            places = queue.SimpleQueue[Child | None]()
            for place in (None, *self.helpers):
                places.put(place)
            calls = [partial(_run_in_turn, places, task, options) for task in tasks]
        else:
            calls = [partial(run_task, task, options, self.client is not None) for task in tasks]
        graph: dict[Any, Any] = {(name, index): (call,) for index, call in enumerate(calls)}
        counts = iter(range(1, len(graph) + 1))
        self.report(stage, 0, len(graph))

        def one_done(*_: object) -> None:
            self.report(stage, next(counts), len(graph))

        if self.client:
            return self._on_cluster(graph, one_done)
        from dask.threaded import get

        return list(get(graph, list(graph), num_workers=self.workers, callbacks=[(None, None, None, one_done, None)]))

    def _on_cluster(self, graph: dict[Any, Any], one_done: Callable[[], None]) -> list[Any]:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker, wait

        waiting, results = set(self.client.get(graph, list(graph), sync=False)), {}
        try:
            while waiting:
                try:
                    with self.client.as_current():
                        done, waiting = wait(waiting, timeout=5, return_when="FIRST_COMPLETED")
                except TimeoutError:
                    check_cluster(self.client)
                    continue
                for future in done:
                    results[future.key] = future.result(timeout=10 * _WORKER_SECONDS)
                    one_done()
        except (KilledWorker, CancelledError, OSError) as error:
            raise CovgmmError(f"the Dask cluster lost a task ({type(error).__name__}); see its logs") from None
        return [results[key] for key in graph]


@contextmanager
def open_runner(workers: int | None, scheduler: str | None, progress: Progress | None) -> Iterator[Runner]:
    with ExitStack() as stack:
        stack.enter_context(gdal_environment())
        stack.enter_context(single_threaded())
        client = stack.enter_context(connect(scheduler)) if scheduler else None
        yield Runner(workers or default_workers(), client, progress)
