"""The undo record: a raster's original georeferencing, and each state that ``apply --in-place`` has given it."""

from dataclasses import dataclass, field
from typing import Final, Literal

from rs_covgmm.geometry.georef import Georef

FORMAT_VERSION: Final = 3

Method = Literal["header", "cog", "sidecar", "vrt"]


@dataclass(frozen=True, kw_only=True)
class State:
    corrections: tuple[str, ...]
    """The ids of the results that lead to it, in order."""
    georef: Georef
    fingerprint: str | None
    content: str | None
    """The raster's fingerprint but for our own changes."""


@dataclass(frozen=True, kw_only=True)
class UndoRecord:
    format_version: Literal[1, 2, 3]
    method: Method
    original_text: str | None
    """The VRT or sidecar as it was; None if there was none."""
    original: State
    applied: tuple[State, ...]
    world_files: dict[str, str] = field(default_factory=dict)
    """The text that each had, by its suffix."""

    def state_of(self, georef: Georef) -> State | None:
        """The recorded state that a raster's georeferencing is in; None if something else has changed it since."""
        return next((state for state in (*self.applied[::-1], self.original) if state.georef.resembles(georef)), None)
