"""A QGIS Processing provider. It runs in QGIS's own Python, and so imports nothing of the package round it."""

from __future__ import annotations

from typing import Any


def classFactory(interface: Any) -> Any:
    from .provider import Plugin

    return Plugin()
