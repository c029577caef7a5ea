"""The main loop of a child process: pickled calls in on stdin, their pickled answers out on stdout."""

import os
import pickle
import queue
import sys
import threading
from importlib import import_module
from typing import Any

from rs_covgmm.errors import CovgmmError
from rs_covgmm.parallel.tuning import tune_process


def _listen(calls: queue.SimpleQueue[Any]) -> None:
    """In a thread of its own, so that the parent's death ends even a call that hangs."""
    try:
        while True:
            calls.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(1)


def _serve(preload: str) -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must stay out of the pipe
    tune_process()
    import_module(preload)
    calls: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(calls,), daemon=True).start()
    while True:
        try:
            answer = calls.get()()
        except CovgmmError as error:
            answer = error
        except Exception as error:
            answer = CovgmmError(f"unexpected {error!r}; please report it")
        pickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    _serve(sys.argv[1])
