"""Text files as editors and spreadsheets save them."""

import codecs
from pathlib import Path

from rs_covgmm.errors import CovgmmError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LARGEST = 64 * 2**20


def read_text(path: Path, names_matter: bool) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, and make every line end in a newline.

    Any other code page would be a guess. That is harmless where only numbers are read, and refused where
    ``names_matter``.
    """
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST + 1)
    except OSError as error:
        raise CovgmmError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    if len(data) > _LARGEST:
        raise CovgmmError(f"{path}: is over {_LARGEST // 2**20} MiB, too large for this kind of file; check the path")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeError as error:
        if names_matter or encoding != "utf-8":
            line = data[: getattr(error, "start", 0)].count(b"\n") + 1
            raise CovgmmError(f"{path}: line {line} is not {encoding.upper()} text; save the file as UTF-8") from None
        text = data.decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
