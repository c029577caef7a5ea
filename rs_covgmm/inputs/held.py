"""The lazy arrays that this process holds, by the names of their scenes. To the rest of the program they are files."""

from typing import TYPE_CHECKING
from weakref import WeakValueDictionary

if TYPE_CHECKING:
    from rs_covgmm.inputs.lazy_arrays import LazyArrays

HELD: "WeakValueDictionary[str, LazyArrays]" = WeakValueDictionary()
"""A ``Spool`` keeps each alive."""
