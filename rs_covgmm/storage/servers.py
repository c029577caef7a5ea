"""Tell a server's fault from a damaged file.

When a request for pixels fails, GDAL says only that it got too few bytes. The server's answer is in its debug log.
"""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError

from rs_covgmm.errors import CovgmmError, DeniedError, TransientError
from rs_covgmm.storage.names import is_remote
from rs_covgmm.storage.signing import signed

_STATUS = re.compile(r"(?:response.code|HTTP (?:error|status) code)[=: ]+(\d+)", re.IGNORECASE)
_NO_ANSWER = re.compile(
    r"CURL error|timed out|too slow|connection (reset|refused)|stale file handle|input/output error"
    r"|transfer closed|bytes (missing|remaining)|empty reply",
    re.IGNORECASE,
)
_REFUSAL = re.compile(r"AccessDenied|ExpiredToken|has expired|InvalidCredentials|SignatureDoesNotMatch", re.I)
_FAILED_BLOCK = re.compile(r"X offset (\d+), Y offset (\d+)")
_AFRESH = {
    "CPL_DEBUG": "ON",
    "CPL_VSIL_CURL_NON_CACHED": "/vsi",
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",  # or the log holds answers about sidecars too
    "GDAL_HTTP_MAX_RETRY": "0",
}
_OR_SIGN = "or set `sign` if its catalogue needs a token"
_logging = threading.Lock()


def server_fault(name: str, error: BaseException) -> CovgmmError | None:
    """The error to raise if a failure to open or read a raster is a server's doing, and not the file's."""
    said = _all_said(error)
    if (fault := _fault_in(name, said)) or not is_remote(name):
        return fault
    with _gdal_log() as log, rasterio.Env(**_AFRESH):
        with suppress(RasterioError, CPLE_BaseError):  # this empties GDAL's cache of the file
            rasterio.open(signed(name)).close()
        log.clear()
        try:
            _read_again(name, said)
        except (RasterioError, CPLE_BaseError) as again:
            return _fault_in(name, "\n".join([*log, _all_said(again)]))
    return TransientError(f"{name}: its server failed and then recovered; run this again")


def _all_said(error: BaseException | None) -> str:
    return f"{error}\n{_all_said(error.__cause__)}" if error else ""


def _read_again(name: str, said: str) -> None:
    """The block that GDAL complained of, or else the last."""
    with rasterio.open(signed(name)) as dataset:
        (rows, columns), block = dataset.block_shapes[0], _FAILED_BLOCK.search(said)
        left, top = (int(block[1]) * columns, int(block[2]) * rows) if block else (dataset.width, dataset.height)
        left, top = min(left, dataset.width - 1), min(top, dataset.height - 1)
        dataset.read(window=((top, top + 1), (left, left + 1)))


def _fault_in(name: str, text: str) -> CovgmmError | None:
    # 416 answers a request past the end of a file, which is then truly truncated.
    bad = [status for status in map(int, _STATUS.findall(text)) if not 200 <= status < 400 and status != 416]
    status = bad[-1] if bad else None
    if status in (401, 403) or _REFUSAL.search(text):
        answer = f" (HTTP {status})" if status else ""
        return DeniedError(
            f"{name}: its server refuses access{answer}; renew the address or the credentials, {_OR_SIGN}"
        )
    if status in (404, 409):  # Azure answers so where a token is missing
        return CovgmmError(f"{name}: its server answers HTTP {status}; check the address, {_OR_SIGN}")
    if status and status not in (408, 429) and status < 500:
        return CovgmmError(f"{name}: its server answers HTTP {status}; check the address")
    if status:
        return TransientError(f"{name}: its server is busy or failing (HTTP {status}); try again later")
    if status == 0 or _NO_ANSWER.search(text):
        return TransientError(f"{name}: its server or disk does not answer; check the connection, and try again")
    return None


@contextmanager
def _gdal_log() -> Iterator[list[str]]:
    """What GDAL logs on this thread. None of it reaches the user's handlers, since it quotes signed URLs."""
    lines, thread = list[str](), threading.get_ident()

    def keep(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            lines.append(record.getMessage())
        return False

    loggers = [logging.getLogger(f"rasterio.{module}") for module in ("_env", "_err")]
    with _logging:
        levels = [logger.level for logger in loggers]
        for logger in loggers:
            logger.addFilter(keep)
            logger.setLevel(logging.DEBUG)
        try:
            yield lines
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.removeFilter(keep)
                logger.setLevel(level)
