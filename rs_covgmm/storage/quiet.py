"""Silence libraries' warnings on one thread, and leave the program's own filters as they were.

``warnings.catch_warnings`` acts on all threads, and two that overlap leave the first one's filters in force for good.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import cast

_here = threading.local()


class _ByThread(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return issubclass(category, getattr(_here, "categories", ()))


class _SilencedHere(Warning, metaclass=_ByThread):
    """Stands for the categories that the present thread has silenced."""


_FILTER = "ignore", None, _SilencedHere, None, 0


@contextmanager
def quietly(*categories: type[Warning]) -> Iterator[None]:
    filters, before = cast(list[object], warnings.filters), getattr(_here, "categories", ())
    _here.categories = *before, *categories
    filters.insert(0, _FILTER)
    try:
        yield
    finally:
        _here.categories = before
        with suppress(ValueError):  # the program may have reset its filters
            filters.remove(_FILTER)
