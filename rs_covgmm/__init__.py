"""Co-register optical and SAR satellite scenes.

The public API is what ``__all__`` lists; every submodule is private.

Pixel coordinates are GDAL's throughout: (x, y), with (0, 0) at the top-left corner of the first pixel, whose
centre is therefore (0.5, 0.5).
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rs_covgmm._version import __version__

if TYPE_CHECKING:
    from rs_covgmm.api import apply, assess, load, refit, register, run_batch, stack
    from rs_covgmm.errors import CovgmmError, CovgmmWarning
    from rs_covgmm.features.describe import describe_frames
    from rs_covgmm.features.detect import detect_frames
    from rs_covgmm.gmm.match import Match, match_frames
    from rs_covgmm.registration.check_points import Assessment
    from rs_covgmm.result import Result
    from rs_covgmm.settings import Settings

__all__ = [
    "Assessment",
    "CovgmmError",
    "CovgmmWarning",
    "Match",
    "Result",
    "Settings",
    "__version__",
    "apply",
    "assess",
    "describe_frames",
    "detect_frames",
    "load",
    "match_frames",
    "refit",
    "register",
    "run_batch",
    "stack",
]

# Loaded on first use, so that `rs-covgmm --help` does not wait for NumPy and GDAL.
_HOMES = {
    "Assessment": "registration.check_points",
    "CovgmmError": "errors",
    "CovgmmWarning": "errors",
    "Match": "gmm.match",
    "Result": "result",
    "Settings": "settings",
    "describe_frames": "features.describe",
    "detect_frames": "features.detect",
    "match_frames": "gmm.match",
    **dict.fromkeys(("apply", "assess", "load", "refit", "register", "run_batch", "stack"), "api"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
