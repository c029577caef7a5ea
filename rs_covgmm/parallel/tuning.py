"""Process-wide settings: those of memory, and how many threads numerical libraries start."""

import ctypes
import gc
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from rs_covgmm.storage.addresses import gdal_endpoint

_M_TRIM_THRESHOLD = -1
_M_TOP_PAD = -2
_M_MMAP_THRESHOLD = -3
_NO_POOL = 0  # threads. Given 1, OpenCV waits for those of its pool to end, and in a fork they never do.


def tune_process() -> None:
    """Set up memory and threads for processes that are wholly ours, before NumPy is imported.

    A library call never does this.
    """
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # spares starting threads that would never be used
    for option, value in gdal_endpoint(os.environ.get("AWS_ENDPOINT_URL")).items():
        os.environ.setdefault(option, value)
    # Importing makes some 300,000 objects that never die, and by default they would be searched for cycles many times.
    gc.set_threshold(100_000, 20, 100)
    # glibc hands each freed tile back to the kernel, which has to clear it again: a tenth of a scene's time.
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 128 * 2**20)
        mallopt(_M_TOP_PAD, 64 * 2**20)  # the same for other threads, whose heaps are of this size


def use_one_thread() -> None:
    """Limit OpenCV and BLAS to one thread for good, since other threads may be midway through tasks."""
    import cv2

    cv2.setNumThreads(_NO_POOL)
    _libraries(len(sys.modules)).limit(limits=1)


@dataclass
class _Limit:
    """The limit on threads. It is the whole process's, so the first of several calls sets it, and the last lifts it."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    holders: int = 0
    lifting: ExitStack = field(default_factory=ExitStack)


_limit = _Limit()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Keep BLAS and OpenCV to one thread each: tasks fill the cores, and sums must not depend on their number."""
    import cv2

    with _limit.lock:
        if not _limit.holders:
            _limit.lifting.callback(cv2.setNumThreads, before if (before := cv2.getNumThreads()) > 1 else _NO_POOL)
            cv2.setNumThreads(_NO_POOL)
            _limit.lifting.enter_context(_libraries(len(sys.modules)).limit(limits=1))
        _limit.holders += 1
    try:
        yield
    finally:
        with _limit.lock:
            _limit.holders -= 1
            if not _limit.holders:
                _limit.lifting.close()


@lru_cache(maxsize=1)
def _libraries(modules: int) -> Any:
    """Finding them takes milliseconds, and is done again only once more ``modules`` have been imported."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
