"""What a run says as it goes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from rs_covgmm.batch.rows import Row


class Log(Protocol):
    def listed(self, done: int, total: int) -> None: ...

    def progress(self, stage: str, done: int, total: int) -> None: ...

    def planned(self, scenes: int, stale: int) -> None: ...

    def scene(self, row: Row) -> None: ...

    def warning(self, message: str) -> None: ...


@dataclass(frozen=True)
class QuietLog:
    """Passes on only what is said of the job as a whole."""

    warn: Callable[[str], None] = lambda _: None

    def listed(self, done: int, total: int) -> None: ...

    def progress(self, stage: str, done: int, total: int) -> None: ...

    def planned(self, scenes: int, stale: int) -> None: ...

    def scene(self, row: Row) -> None: ...

    def warning(self, message: str) -> None:
        self.warn(message)
