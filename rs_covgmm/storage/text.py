"""Text files as editors and spreadsheets save them."""

from pathlib import Path

from charset_normalizer import from_bytes

from rs_covgmm.errors import CovgmmError
from rs_covgmm.storage.buckets import bucket_of
from rs_covgmm.storage.names import in_bucket

UNICODE = ("utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32")
_LARGEST = 64 * 2**20


def read_text(path: Path, encodings: tuple[str, ...] = ()) -> str:
    """A file's text, in one of the ``encodings``, or else in any. Every line then ends in a newline."""
    try:
        listed = bucket_of(path).head(path) if in_bucket(path) else None
        if (listed.size if listed else path.stat().st_size) > _LARGEST:
            raise CovgmmError(
                f"{path}: is over {_LARGEST // 2**20} MiB, too large for this kind of file; check the path"
            )
        text = from_bytes(
            bucket_of(path).read(path) if listed else path.read_bytes(), cp_isolation=list(encodings)
        ).best()
    except OSError as error:
        raise CovgmmError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    if text is None:
        raise CovgmmError(f"{path}: is not text, or not in Unicode; save the file as UTF-8")
    return "\n".join(str(text).strip("\ufeff\x1a").splitlines())
