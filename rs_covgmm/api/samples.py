"""``register_each``: many pairs, on every core."""

import os
import threading
from collections import deque
from collections.abc import Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from typing import Any, Unpack

from rs_covgmm.api.keywords import SettingsKeywords, settings_of
from rs_covgmm.api.pairs import register
from rs_covgmm.errors import ArgumentError, WrongTypeError
from rs_covgmm.inputs.memory import as_array, is_array
from rs_covgmm.inputs.spool import Spool, is_xarray
from rs_covgmm.parallel.pool import Pool
from rs_covgmm.parallel.runner import default_workers
from rs_covgmm.parallel.tasks import Failure
from rs_covgmm.result import Result, failed
from rs_covgmm.settings import Settings
from rs_covgmm.storage.environment import gdal_options

_AHEAD = 4  # samples for each worker: enough that one slow sample leaves none of them idle for long
_ENDED = object()

# Held while a thread of this process registers a sample. The caller's code runs meanwhile, and if it forked then, the
# child would inherit locks that nothing will release. So a fork waits for the sample.
_here = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_here.acquire, after_in_parent=_here.release, after_in_child=_here.release)


def register_each(
    references: Iterable[Any],
    targets: Iterable[Any],
    settings: Settings | None = None,
    **changes: Unpack[SettingsKeywords],
) -> Iterator[Result]:
    """Register each target to its own reference, and yield the results in order.

    Only a few samples are in memory at once. They are shared between this process and child processes.

    Parameters
    ----------
    references, targets
        Two arrays whose first axis counts the samples, or two iterables of whatever ``register`` takes.
    settings, **changes
        As for ``register``. ``workers`` is the number of samples that are registered at once.

    Yields
    ------
    Result
        One for each sample. One that cannot be used has the reason ``"error"``, and its cause as the message.

    Raises
    ------
    CovgmmError
        If a setting makes no sense, or there are not as many references as targets.
    """
    for name, given in (("references", references), ("targets", targets)):
        if isinstance(given, str | bytes) or not (hasattr(given, "__iter__") or hasattr(given, "__getitem__")):
            raise WrongTypeError(f"{name} is of type {type(given).__name__}; give a stack, or an iterable of samples")
    if isinstance(references, Sized) and isinstance(targets, Sized) and len(references) != len(targets):
        raise ArgumentError(f"there are {len(references)} references and {len(targets)} targets; give as many of each")
    spool = Spool()
    return _results(zip_longest(references, targets, fillvalue=_ENDED), settings_of(settings, changes, spool), spool)


def _results(samples: Iterator[tuple[Any, Any]], settings: Settings, _spool: Spool) -> Iterator[Result]:
    """The spool holds the settings' masks for as long as this runs."""
    workers, waiting = settings.workers or default_workers(), deque[Future[Result]]()
    with ThreadPoolExecutor(workers) as threads, closing(Pool(__name__)) as pool:
        call = partial(_anywhere, pool, gdal_options(secrets=True))
        try:
            for number, (reference, target) in enumerate(samples):
                if reference is _ENDED or target is _ENDED:
                    yield from (each.result() for each in waiting)
                    raise ArgumentError(f"references or targets end after {number} samples; give as many of each")
                task = partial(_register, _own(reference), _own(target), replace(settings, workers=1))
                waiting.append(threads.submit(call, f"sample {number}", task))
                if len(waiting) >= _AHEAD * workers:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            threads.shutdown(wait=False, cancel_futures=True)


def _own(image: Any) -> Any:
    """A copy of an array, since a loader may fill the same one again for the next sample."""
    try:
        return as_array(image, "a sample").copy() if is_array(image) and not is_xarray(image) else image
    except WrongTypeError:
        return image  # registering it will say what is wrong


def _register(reference: Any, target: Any, settings: Settings) -> Result:
    return register(reference, target, settings)


def _anywhere(pool: Pool, options: dict[str, Any], name: str, task: partial[Result]) -> Result:
    try:
        answer = pool.call_here_or_in_child(_here, name, options, task)
    except Exception as error:  # whatever one sample does, the others are registered
        answer = Failure.of(error, name)
    return failed(answer) if isinstance(answer, Failure) else answer
