"""A task is a call with no arguments. Wherever it runs, what goes wrong with it comes back as plain text.

Exceptions never cross between processes: many, such as rasterio's chained ones, pickle but do not unpickle.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from rs_covgmm.errors import CovgmmError, DeniedError, TransientError
from rs_covgmm.parallel.tuning import use_one_thread
from rs_covgmm.storage.environment import gdal_environment

T = TypeVar("T")
Task = Callable[[], T]

_ERRORS: dict[str, type[CovgmmError]] = {"unavailable": TransientError, "denied": DeniedError, "error": CovgmmError}


@dataclass(frozen=True)
class Failure:
    """Why a task has no result."""

    reason: str
    """``error``, ``unavailable``, ``denied``, ``time_limit`` or ``crashed``."""
    message: str

    @classmethod
    def of(cls, error: BaseException, name: str) -> Self:
        """The failure that an exception stands for. ``name`` is blamed for an error that names no file of its own."""
        if not isinstance(error, CovgmmError):
            error = CovgmmError(f"{name}: unexpected {error!r}; please report it")
        return cls(next(reason for reason, kind in _ERRORS.items() if isinstance(error, kind)), str(error))

    @property
    def is_transient(self) -> bool:
        """Whether a later try may succeed with the same inputs."""
        return self.reason in ("unavailable", "denied")

    def error(self) -> CovgmmError:
        return _ERRORS.get(self.reason, CovgmmError)(self.message)


def run_here(task: Task[T], options: dict[str, Any]) -> T:
    """Run a task on a thread of the calling process, under the caller's GDAL options."""
    with gdal_environment(options):
        return task()


def run_away(name: str, task: Task[T], options: dict[str, Any]) -> T | Failure:
    """Run a task in a child process or on a cluster's worker."""
    use_one_thread()
    try:
        return run_here(task, options)
    except BaseException as error:  # a library's sys.exit() too
        return Failure.of(error, name)
