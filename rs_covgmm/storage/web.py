"""Requests for small things: pages of a catalogue, and tiles of a basemap. Each has a time limit, and is repeated."""

import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from rs_covgmm._version import __version__
from rs_covgmm.errors import CovgmmError, DeniedError, TransientError
from rs_covgmm.storage.buckets import bucket_of
from rs_covgmm.storage.environment import gdal_options
from rs_covgmm.storage.names import in_bucket, place_of

T = TypeVar("T")

PAUSES = (0.5, 2.0, 8.0)
"""Seconds before each new try."""
SILENCE = 30
"""Seconds, after which a server that has sent nothing is given up. So is one that takes four times as long in all."""
_LARGEST = 2**28  # bytes: a page of a thousand Sentinel-2 items has a tenth as many
_LONGEST_WAIT = 30  # seconds that a server may ask for


class NotThereError(CovgmmError):
    """There is nothing at an address."""


class RefusedRequestError(CovgmmError):
    """A server does not understand what it was asked."""


class _BusyError(TransientError):
    wait = 0.0


def fetch(address: str, parse: Callable[[bytes], T], body: Any = None, headers: dict[str, str] | None = None) -> T:
    """What is at an address, in a bucket or in a file. With a ``body``, that is posted as JSON.

    A ``TransientError`` from ``parse`` says that the answer is broken, and has the request repeated too.
    """
    if not address.startswith(("http://", "https://")):
        return parse(_stored(address))
    began = time.monotonic()
    for pause in PAUSES:
        try:
            return parse(_ask(address, body, headers or {}))
        except TransientError as error:
            if time.monotonic() - began > 1.5 * SILENCE:
                raise
            time.sleep(max(pause, min(getattr(error, "wait", 0), _LONGEST_WAIT)))
    return parse(_ask(address, body, headers or {}))


def _stored(name: str) -> bytes:
    try:
        return bucket_of(name).read(place_of(name)) if in_bucket(name) else Path(name).read_bytes()
    except OSError as error:
        kind = NotThereError if isinstance(error, FileNotFoundError) else CovgmmError
        raise kind(f"{name}: cannot be read ({error.strerror}); check the path") from None


def _ask(address: str, body: Any, headers: dict[str, str]) -> bytes:
    import requests
    import urllib3

    end, content = time.monotonic() + 4 * SILENCE, bytearray()
    headers = {"User-Agent": f"rs-covgmm/{__version__}"} | headers
    method = "GET" if body is None else "POST"
    try:
        with requests.request(method, address, json=body, headers=headers, timeout=SILENCE, stream=True) as answer:
            _check_status(address, answer.status_code, answer.headers.get("Retry-After", ""))
            while chunk := answer.raw.read1(2**16, decode_content=True):  # as it comes, however little that is
                content += chunk
                if len(content) > _LARGEST:
                    raise CovgmmError(f"{address}: answers with over {_LARGEST // 2**20} MiB; check the address")
                if time.monotonic() > end:
                    raise TimeoutError
    except ValueError:
        raise CovgmmError(f"{address}: is no valid address; check it") from None
    except (OSError, urllib3.exceptions.HTTPError):
        raise TransientError(f"{address}: its server is silent, or drops the connection; try again later") from None
    return bytes(content)


def _check_status(address: str, status: int, retry_after: str) -> None:
    if status in (401, 403):
        raise DeniedError(f"{address}: its server refuses access (HTTP {status}); renew the address or the credentials")
    if status in (204, 404, 410):
        raise NotThereError(f"{address}: its server answers HTTP {status}; check the address")
    if status in (408, 429) or (status >= 500 and status != 501):
        busy = _BusyError(f"{address}: its server is busy or failing (HTTP {status}); try again later")
        busy.wait = float(retry_after) if retry_after.isdecimal() else 0
        raise busy
    if status >= 400:
        raise RefusedRequestError(f"{address}: its server answers HTTP {status}; check the address and what it asks")


def headers_for_gdal() -> dict[str, str]:
    """The HTTP headers that the user has told GDAL to send with its requests for pixels."""
    from urllib3.util import make_headers

    options = gdal_options(secrets=True)
    listed = re.findall(r"([\w-]+): *([^\r\n,]*)", options.get("GDAL_HTTP_HEADERS", ""))
    own = make_headers(basic_auth=options.get("GDAL_HTTP_USERPWD"), user_agent=options.get("GDAL_HTTP_USERAGENT"))
    return {key.title(): value for key, value in (*own.items(), *listed)}
