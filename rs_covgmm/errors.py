"""Every error and warning that the package gives. A pair that cannot be registered is a result, not an error."""

import re
from collections.abc import Callable
from typing import Literal

_USER_INFO = re.compile(r"(?<=://)[^/\s]*@")
# In a bucket, a question mark may be part of a key.
_QUERY = re.compile(
    r"((?<!s3)(?<!gs)(?<!az)://[^\s?]*|://[^\s?]*(?=\?\S*=)|/vsicurl)\?[^\s'\"\\]*?(?=[:,.]?(?:[\s'\"\\]|$))"
)
_BARE_QUERY = re.compile(r"(?<=\w)\?[\w-]+=[^\s'\"]*")  # GDAL quotes a URL by its last part alone


def redact(text: str) -> str:
    """Drop the user, password and query (where signed URLs keep their tokens) of every URL in a text."""
    return _QUERY.sub(r"\1", _USER_INFO.sub("", text))


class CovgmmError(Exception):
    """Unusable input or output. The message is one line that names the file, the cause and the remedy."""

    def __init__(self, message: str) -> None:
        super().__init__(" ".join(_BARE_QUERY.sub("", redact(message)).splitlines()))


class TransientError(CovgmmError):
    """A fault that may be gone in a moment: a busy server, a time-out, a full disk."""


class DeniedError(CovgmmError):
    """A server refuses access, as it does once a signed address has expired."""


class ArgumentError(CovgmmError, ValueError):
    """A setting or an array that makes no sense."""


class WrongTypeError(ArgumentError, TypeError):
    """An argument of a type that cannot be used."""


WarningCode = Literal[
    "aid_misses",
    "asset_left_out",
    "cut_off",
    "displaced",
    "guessed_kind",
    "height_fitted",
    "job",
    "layers_left_out",
    "matches_disagree",
    "meaning_changed",
    "model_changed",
    "needs_dem",
    "reach",
    "reference_layers_apart",
    "series",
    "stale_rpcs",
    "unchecked_points",
    "uncoded",
    "vrt_needs_credentials",
]


class CovgmmWarning(UserWarning):
    """Something to know or do: a ``code`` that stays the same between releases, and a sentence that may not."""

    def __init__(self, code: WarningCode, sentence: str) -> None:
        super().__init__(code, sentence)
        self.code, self.sentence = code, sentence

    def __str__(self) -> str:
        return self.sentence


Warn = Callable[[CovgmmWarning], None]
