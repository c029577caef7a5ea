"""The one way in: hand independent tasks to Dask, which runs them on threads, in child processes or on a cluster."""

import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from rs_covgmm._version import __version__
from rs_covgmm.errors import redact
from rs_covgmm.parallel import cluster
from rs_covgmm.parallel.pool import Pool
from rs_covgmm.parallel.tasks import Failure, T, Task, run_away, run_here
from rs_covgmm.parallel.tuning import single_threaded
from rs_covgmm.storage.environment import gdal_environment, gdal_options

Progress = Callable[[str, int, int], None]
"""Called with the stage's name, how many of its tasks are done, and how many there are."""

_MOST_DEFAULT_WORKERS = 8


def default_workers() -> int:
    """The cores that this process may use, within its container's quota, up to a number that keeps memory modest."""
    from dask.system import cpu_count

    return min(cpu_count() or 1, _MOST_DEFAULT_WORKERS)


@dataclass(frozen=True)
class Runner:
    workers: int
    client: Any = None
    progress: Progress | None = None
    pool: Pool | None = None
    preload: str = "rs_covgmm"

    @property
    def on_threads(self) -> "Runner":
        """A runner on threads, for tasks that hold arrays, which are not worth sending anywhere."""
        return replace(self, client=None, pool=None)

    @contextmanager
    def with_processes(self, preload: str, start: int = 0) -> Iterator["Runner"]:
        """A runner with child processes, which import ``preload``. Threads start at once, but share Python's lock."""
        with closing(Pool(preload, 0 if self.client else start)) as pool:
            yield replace(self, pool=pool, preload=preload)

    def as_part(self, number: int, count: int) -> "Runner":
        """A runner whose progress is that of one among so many equal parts."""
        return replace(
            self, progress=lambda stage, done, total: self.report(stage, number * total + done, count * total)
        )

    def report(self, stage: str, done: int = 0, total: int = 1) -> None:
        if self.progress:
            self.progress(stage, done, total)

    def check_access(self, inputs: Iterable[str], out: Path | None = None) -> None:
        """Refuse a cluster whose workers cannot read these inputs, or write to this folder."""
        if self.client:
            cluster.check_inputs(self.client, inputs)
        if self.client and out:
            cluster.check_shared(self.client, out)

    def run(self, stage: str, tasks: Sequence[Task[T]]) -> list[T]:
        """The parts of one job, such as tiles. Results come in the tasks' order, and the first failure is raised."""
        options, results = gdal_options(secrets=not self.client), dict[int, T]()
        if self.client:
            call: Callable[[Task[T]], T | Failure] = partial(run_away, stage, options=options)
        elif self.pool:
            call = partial(self.pool.call_here_or_in_child, threading.Lock(), stage, options)
        else:
            call = partial(run_here, options=options)

        def keep(number: int, answer: T | Failure) -> None:
            if isinstance(answer, Failure):
                raise answer.error()
            results[number] = answer
            self.report(stage, len(results), len(tasks))

        self.report(stage, 0, len(tasks))
        self._compute([(stage, partial(call, task)) for task in tasks], keep, brief=True)
        return [results[number] for number in range(len(tasks))]

    def run_isolated(
        self, tasks: Sequence[tuple[str, Task[T]]], seconds: float, done: Callable[[int, T | Failure], None]
    ) -> None:
        """Jobs that must fail alone, such as scenes: each runs in a child process, under a time limit.

        A task comes with the name of the file that it is about. ``done`` gets each one's number and answer.
        """
        if not self.pool:
            with self.with_processes(self.preload) as isolating:
                return isolating.run_isolated(tasks, seconds, done)
        options = gdal_options(secrets=not self.client)
        call = partial(cluster.call_on_worker, __version__, self.preload) if self.client else self.pool.call
        self._compute([(name, partial(call, name, task, options, seconds)) for name, task in tasks], done, brief=False)

    def _compute(self, calls: Sequence[tuple[str, Task[Any]]], done: Callable[[int, Any], None], brief: bool) -> None:
        """Make the calls as one Dask graph, the first ones first. ``done`` is called on this thread.

        After an error, ``brief`` calls that have begun are waited for. Others end when their children are killed.
        """
        if not calls:
            return
        token = uuid.uuid4().hex
        # Dask starts tasks that depend on nothing from the last in the order of their names.
        numbers = {(f"covgmm-{token}", f"{len(calls) - number:09}"): number for number in range(len(calls))}
        graph: dict[Any, Any] = {key: (calls[number][1],) for key, number in numbers.items()}
        if not self.client:
            return _on_threads(graph, self.workers, lambda key, answer, *_: done(numbers[key], answer), brief)
        for key, answer in cluster.run_graph(self.client, graph):
            if isinstance(answer, cluster.WorkersDied):
                name = calls[numbers[key]][0]
                answer = Failure("crashed", redact(f"{name}: the Dask workers that took it died; see their logs"))
            done(numbers[key], answer)


def _on_threads(graph: dict[Any, Any], workers: int, after_each: Callable[..., None], brief: bool) -> None:
    from dask import local, threaded

    callbacks = [(None, None, None, after_each, None)]
    if min(workers, len(graph)) == 1:  # a new thread would have to open PROJ's database and load the networks
        local.get_sync(graph, list(graph), callbacks=callbacks)
        return
    threads = ThreadPoolExecutor(workers)  # Dask's own would stay, and be dead in a program's fork
    try:
        threaded.get(graph, list(graph), pool=threads, callbacks=callbacks)
    except BaseException as error:
        threads.shutdown(wait=brief and isinstance(error, Exception), cancel_futures=True)  # Ctrl-C waits for nothing
        raise
    threads.shutdown()  # a thread that outlived the call could hold a lock when the program forks


@contextmanager
def open_runner(workers: int | None, scheduler: str | None, progress: Progress | None) -> Iterator[Runner]:
    with ExitStack() as stack:
        stack.enter_context(gdal_environment())
        stack.enter_context(single_threaded())
        client = stack.enter_context(cluster.connect(scheduler)) if scheduler else None
        yield Runner(workers or default_workers(), client, progress)
