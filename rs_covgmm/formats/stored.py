"""Versioned JSON documents, to and from frozen dataclasses."""

import json
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

from pydantic import TypeAdapter, ValidationError

from rs_covgmm.errors import CovgmmError
from rs_covgmm.storage.buckets import bucket_of
from rs_covgmm.storage.names import address_of, in_bucket

T = TypeVar("T")


def to_json(document: Any) -> str:
    return json.dumps(document, default=vars, indent=1, allow_nan=False) + "\n"


def read_bytes(path: Path) -> bytes:
    try:
        return bucket_of(path).read(path) if in_bucket(path) else path.read_bytes()
    except OSError as error:
        raise CovgmmError(f"{address_of(path)}: cannot be read ({error.strerror}); check the path") from None


def check_version(name: object, found: object, supported: int) -> None:
    """Refuse a format from a later release."""
    if isinstance(found, int) and found > supported:
        raise CovgmmError(f"{name}: has format version {found}, and this release reads {supported}; upgrade rs-covgmm")


def from_json(kind: type[T], text: str | bytes, name: object, version: int, what: str, remedy: str) -> T:
    """Parse and check a document. ``what`` and ``remedy`` go into the message if it is something else."""
    try:
        document = json.loads(text, parse_constant=_no_constant)
        if not isinstance(document, dict) or "format_version" not in document:
            raise ValueError("it has no format_version")
        check_version(name, document["format_version"], version)
        return _adapter(cast(type, kind)).validate_python(document)
    except ValidationError as error:
        first = error.errors()[0]
        cause = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
    except (ValueError, RecursionError) as error:
        cause = "it is not text" if isinstance(error, UnicodeError) else str(error)
    raise CovgmmError(f"{name}: is not {what} ({cause}); {remedy}")


@cache
def _adapter(kind: type) -> Any:
    """Building one takes longer than all else that a batch does with a result's text."""
    return TypeAdapter(kind)


def _no_constant(text: str) -> float:
    raise ValueError(f"it holds {text}")
