"""Time a whole process, and watch the memory of it and all its children."""

import subprocess
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass

import psutil

COMMAND = [sys.executable, "-m", "rs_covgmm"]


@dataclass(frozen=True)
class Run:
    seconds: float
    megabytes: float


def timed(*words, statuses=(0,)):
    started, peak = time.perf_counter(), 0
    process = psutil.Popen([str(word) for word in words], stdout=subprocess.DEVNULL)
    ended = threading.Event()  # a wait with a time-out polls, which would add up to 50 ms
    threading.Thread(target=lambda: (process.wait(), ended.set())).start()
    while not ended.is_set():
        with suppress(psutil.Error):
            peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children(recursive=True))))
        ended.wait(0.2)
    if process.returncode not in statuses:
        raise SystemExit(f"exit status {process.returncode} from {' '.join(map(str, words))}")
    return Run(time.perf_counter() - started, peak / 1e6)
