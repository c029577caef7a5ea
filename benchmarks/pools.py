"""Which process pool keeps our promises? Each runs one sleeping task from a script that has no ``__main__`` guard."""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

# Each defines call(function, *arguments), which runs a function in another process.
POOLS = {
    "rs-covgmm": "from functools import partial\nfrom rs_covgmm.parallel.child import Child\n"
    "child = Child('os')\ncall = lambda *words: child.call(partial(*words))",
    "loky": "import loky\npool = loky.ProcessPoolExecutor(1)\ncall = lambda *words: pool.submit(*words).result()",
    "pebble": "import multiprocessing, pebble\n"
    "pool = pebble.ProcessPool(1, context=multiprocessing.get_context('spawn'))\n"
    "call = lambda function, *words: pool.schedule(function, words).result()",
    "LocalCluster": "import distributed\n"
    "cluster = distributed.LocalCluster(n_workers=1, host='127.0.0.1', dashboard_address='127.0.0.1:0')\n"
    "client = distributed.Client(cluster)\ncall = lambda *words: client.submit(*words).result()",
}
TASKS = "call(abs, 1)\nPath(__file__).with_suffix('.ready').touch()\ncall(time.sleep, 600)"
PATIENCE = 10  # seconds


def trial(setup, guarded):
    """Seconds to the first answer, or None; and how many processes outlive a kill -9 of the script."""
    body = f"import time\nfrom pathlib import Path\n{setup}\n{TASKS}"
    with tempfile.TemporaryDirectory() as scratch:
        script = Path(scratch, "script.py")
        script.write_text("if __name__ == '__main__':\n " + body.replace("\n", "\n ") if guarded else body)
        started, ready = time.perf_counter(), script.with_suffix(".ready")
        process = psutil.Popen([sys.executable, script], stderr=subprocess.DEVNULL)
        while process.poll() is None and not ready.exists() and time.perf_counter() < started + PATIENCE:
            time.sleep(0.005)
        seconds = time.perf_counter() - started if ready.exists() else None
        time.sleep(1)
        children = []
        with suppress(psutil.NoSuchProcess):
            children = process.children(recursive=True)
            process.kill()
        orphans = [each for each in psutil.wait_procs(children, PATIENCE)[1] if each.status() != psutil.STATUS_ZOMBIE]
        for orphan in orphans:
            orphan.kill()
    return seconds, len(orphans)


def main():
    print("| Pool | Works with no guard | Orphans after kill -9 | Seconds to the first answer |\n" + "| --- " * 4 + "|")
    for name, setup in POOLS.items():
        seconds, orphans = trial(setup, guarded=True)
        print(
            f"| {name} | {'yes' if trial(setup, guarded=False)[0] else 'no'} | {orphans} | {seconds:.2f} |", flush=True
        )


if __name__ == "__main__":
    main()
