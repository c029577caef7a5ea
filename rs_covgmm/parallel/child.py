"""A child process that makes calls for its parent, one after another.

It is a plain subprocess: multiprocessing would re-run a user's unguarded script, and a Dask worker may not use it.
It exits when its parent's end of the pipe closes, however the parent died.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import IO, TypeVar, cast

T = TypeVar("T")


class ChildDied(Exception):
    """A child process has died. The argument is its exit status."""


class Child:
    def __init__(self, preload: str) -> None:
        """Start, and import the module named ``preload`` while the parent goes on."""
        # In a session of its own, Ctrl-C reaches only the parent, which then stops it.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "rs_covgmm.parallel._serve", preload],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # the same, on Windows
        )

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def call(self, call: Callable[[], T]) -> T:
        """What the call returns there. A call that raises ends the child."""
        requests, answers = cast(IO[bytes], self._process.stdin), cast(IO[bytes], self._process.stdout)
        try:
            pickle.dump(pickle.dumps(call), requests)
            requests.flush()
            return pickle.load(answers)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            self.close()
            raise ChildDied(self._process.returncode) from None

    def kill(self) -> None:
        """Safe from any thread. A call in progress raises ``ChildDied``."""
        self._process.kill()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(5)

    def close(self) -> None:
        self.kill()
        for pipe in filter(None, (self._process.stdin, self._process.stdout)):
            with suppress(OSError):
                pipe.close()
