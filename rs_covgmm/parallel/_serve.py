"""The main loop of a child process: pickled calls in, their pickled answers out."""

import os
import pickle
import queue
import sys
import threading
from importlib import import_module
from typing import BinaryIO

from rs_covgmm.parallel.tuning import tune_process


def _take_pipes() -> tuple[BinaryIO, BinaryIO]:
    """Move the pipes off stdin and stdout, where libraries could reach them.

    On Windows, loading SciPy's DLLs hangs while another thread waits on stdin.
    """
    calls, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    os.dup2(2, 1)
    return calls, answers


def _listen(pipe: BinaryIO, calls: queue.SimpleQueue[bytes]) -> None:
    """Read the parent's calls, in a thread of its own, so that the parent's death ends even a call that hangs."""
    try:
        while True:
            calls.put(pickle.load(pipe))
    finally:
        os._exit(1)


def _serve(preload: str) -> None:
    pipe, answers = _take_pipes()
    tune_process()
    import_module(preload)
    calls: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(pipe, calls), daemon=True).start()
    while True:
        call = pickle.loads(calls.get())  # here, not in the listener: unpickling imports modules
        pickle.dump(call(), answers)
        answers.flush()


if __name__ == "__main__":
    _serve(sys.argv[1])
