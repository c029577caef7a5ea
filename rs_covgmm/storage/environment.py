"""GDAL's configuration: our defaults, and carrying the user's options to other threads, processes and machines."""

import os
import re
from collections import ChainMap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import rasterio
from rasterio.errors import NotGeoreferencedWarning, TransformWarning
from rasterio.session import DummySession

from rs_covgmm.storage.credentials import for_gdal
from rs_covgmm.storage.quiet import quietly
from rs_covgmm.storage.signing import Sign, Signer, current_signer

NETWORK_DEFAULTS = {
    "GDAL_HTTP_CONNECTTIMEOUT": "20",
    "GDAL_HTTP_LOW_SPEED_TIME": "20",
    "GDAL_HTTP_LOW_SPEED_LIMIT": "100",
    "GDAL_HTTP_MAX_RETRY": "3",  # on 429, 5xx and time-outs; GDAL doubles the delay each time
    "GDAL_HTTP_RETRY_DELAY": "0.5",
}
_DEFAULTS = {
    "GDAL_CACHEMAX": 128 * 2**20,  # GDAL's own default, 5% of the machine's memory, is for each process
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",  # or a truncated JPEG reads as grey
    "CPL_VSIL_CURL_CACHE_SIZE": 128 * 2**20,  # a few rows of blocks of two scenes, which neighbouring tasks share
    "CPL_VSIL_CURL_CHUNK_SIZE": 2**18,
    "GDAL_HTTP_MULTIRANGE": "SERIAL",  # any other way passes that cache by
    **NETWORK_DEFAULTS,
}
NO_NEWS = NotGeoreferencedWarning, TransformWarning
"""We say for ourselves what a missing geotransform means; and points that have no place come back as NaN."""
_SIGNER = "signer"  # its key among the options
_OPTION = re.compile(r"(GDAL|CPL|VSI|GTIFF|OSR|AWS|AZURE|GS|GOOGLE)_")
_OF_THIS_PROCESS = ("GDAL_DATA", "GDAL_DRIVER_PATH", "GDAL_CACHEMAX")
_SECRET = re.compile(r"KEY|SECRET|TOKEN|PWD|PASSWORD|BEARER|COOKIE|HEADER|CONNECTION_STRING|_SAS")


def _in_force() -> dict[str, Any]:
    return rasterio.env.getenv() if rasterio.env.hasenv() else {}


def gdal_options(secrets: bool) -> dict[str, Any]:
    """The GDAL options and the signer in force here.

    Credentials may go to our own children, but never over a cluster's network."""
    given = {key: value for key, value in os.environ.items() if _OPTION.match(key)} | _in_force()
    signer = {_SIGNER: current_signer.get()} if current_signer.get() else {}
    return signer | {
        key: value
        for key, value in given.items()
        if key not in _OF_THIS_PROCESS and (secrets or not _SECRET.search(key))
    }


@contextmanager
def gdal_environment(options: dict[str, Any] | None = None) -> Iterator[None]:
    """Our defaults, under whatever the user has set."""
    inherited = _in_force()
    given = dict(options or {})
    usual = _DEFAULTS | for_gdal(ChainMap(given, inherited, os.environ))
    defaults = {key: value for key, value in usual.items() if key not in os.environ and key not in inherited}
    signer = given.pop(_SIGNER, None)
    # Setting an AWS option, even to what it is, makes GDAL list every folder again.
    given = {key: value for key, value in given.items() if value != inherited.get(key, os.environ.get(key))}
    with rasterio.Env(session=DummySession(), **defaults), signing(signer), quietly(*NO_NEWS):
        rasterio.env.setenv(**given)  # Env itself refuses AWS keys that come without a session
        yield


@contextmanager
def signing(sign: Sign | None) -> Iterator[None]:
    """Sign the addresses that are opened meanwhile, by tasks too. With None, go on as before."""
    signer = Signer.of(sign) if sign else current_signer.get()
    if signer:
        signer.function()  # a missing package is said once, and not for every file
    before = current_signer.set(signer)
    try:
        yield
    finally:
        current_signer.reset(before)
