"""Hand sandboxed calls to local threads or to a Dask cluster, and yield their results as they finish."""

from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

from rs_covgmm.errors import CovgmmError, redact
from rs_covgmm.parallel.runner import check_cluster, connect, default_workers
from rs_covgmm.parallel.sandbox import Failure, run_sandboxed, stop_children
from rs_covgmm.raster.files import gdal_options

T = TypeVar("T")

_CLUSTER_BACKLOG = 1024
_POLL_SECONDS = 1.0


@dataclass(frozen=True)
class Executor:
    pool: futures.Executor
    workers: int
    """Threads that one scene may use if it is the only one."""
    backlog: int
    time_limit: float
    client: Any = None

    def run(self, calls: Sequence[tuple[str, Callable[[], T]]]) -> Iterator[tuple[int, T | Failure]]:
        """Each call's number and result. A call comes with the name of the file that it is about."""
        options, waiting = gdal_options(), enumerate(calls)
        running: dict[futures.Future[Any], int] = {}
        while True:
            for number, (name, call) in islice(waiting, self.backlog - len(running)):
                running[self.pool.submit(run_sandboxed, name, call, options, self.time_limit)] = number
            if not running:
                return
            for future in futures.wait(running, _POLL_SECONDS, futures.FIRST_COMPLETED).done:
                number = running.pop(future)
                yield number, _result(future, calls[number][0])
            if self.client and running:
                check_cluster(self.client)


def _result(future: futures.Future[T], name: str) -> T | Failure:
    try:
        return future.result()
    except (Exception, futures.CancelledError) as error:
        if type(error).__name__ == "KilledWorker":
            return Failure("crashed", redact(f"{name}: the Dask workers that took it died; see their logs"))
        raise CovgmmError(f"the Dask cluster lost a scene ({error!r}); run the job again to carry on") from None


@contextmanager
def open_executor(workers: int | None, scheduler: str | None, time_limit: float) -> Iterator[Executor]:
    if scheduler:
        with connect(scheduler) as client:
            yield Executor(client.get_executor(pure=False), 1, _CLUSTER_BACKLOG, time_limit, client)
        return
    count = workers or default_workers()
    pool = futures.ThreadPoolExecutor(count)
    try:
        yield Executor(pool, count, count, time_limit)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        stop_children()
