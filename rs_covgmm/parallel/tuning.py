"""Process-wide settings: those of memory, and how many threads numerical libraries start."""

import ctypes
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from rs_covgmm.storage.addresses import gdal_endpoint

_M_TRIM_THRESHOLD = -1
_M_TOP_PAD = -2
_M_MMAP_THRESHOLD = -3


def tune_process() -> None:
    """For processes that are wholly ours, before NumPy is imported. A library call never does this."""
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
    """For good: on a cluster's worker, other threads may be midway through tasks of their own."""
    import cv2
    from threadpoolctl import threadpool_limits

    cv2.setNumThreads(1)
    threadpool_limits(1)


@contextmanager
def single_threaded() -> Iterator[None]:
    """Keep BLAS and OpenCV to one thread each: tasks fill the cores, and sums must not depend on their number."""
    import cv2
    from threadpoolctl import threadpool_limits

    before = cv2.getNumThreads()
    cv2.setNumThreads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        cv2.setNumThreads(before)
