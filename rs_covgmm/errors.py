"""Every error that the package raises on purpose. A pair that cannot be registered is a result, not an error."""

import re

_USER_INFO = re.compile(r"(?<=://)[^/\s]*@")
_QUERY = re.compile(r"(://[^\s?]*|/vsicurl)\?[^\s'\"\\]*?(?=[:,.]?(?:[\s'\"\\]|$))")
_BARE_QUERY = re.compile(r"(?<=\w)\?[\w-]+=[^\s'\"]*")  # GDAL quotes a URL by its last part alone


def redact(text: str) -> str:
    """Drop the user, password and query (where signed URLs keep their tokens) of every URL in a text."""
    return _QUERY.sub(r"\1", _USER_INFO.sub("", text))


class CovgmmError(Exception):
    """Unusable input or output. The message is one line that names the file, the cause and the remedy."""

    def __init__(self, message: str) -> None:
        super().__init__(" ".join(_BARE_QUERY.sub("", redact(message)).splitlines()))


class PassingError(CovgmmError):
    """A fault that may be gone in a moment: a busy server, a time-out, a full disk."""


class DeniedError(CovgmmError):
    """A server refuses access, as it does once a signed address has expired."""


class ArgumentError(CovgmmError, ValueError):
    """A setting or an array that makes no sense."""


class WrongTypeError(ArgumentError, TypeError):
    """An argument of a type that cannot be used."""


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Refuse a value that is not among the choices."""
    if value not in choices:
        raise ArgumentError(f"{name} is {value!r}; choose from {', '.join(map(str, choices))}")
