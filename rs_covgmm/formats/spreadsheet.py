"""Columns from delimited text, however a spreadsheet saved it."""

import csv
import io
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.errors import CovgmmError

_PREAMBLE_LINES = 30
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_TRUTHS = {"true": "1", "false": "0"}
_SPACES = re.compile(r"[\s'\u2019]")
_UNIT = re.compile(r"|px|pix(els?)?|m|met(er|re)s?|ft|feet|deg(rees?)?[ne]?|dd|(file)?(path|name)|file|text|string")
_MAY_BE_GROUPED = r"[+-]?[1-9]\d{{0,2}}({0}\d{{3}})+"


def column_key(heading: str) -> str:
    """A heading without its case, its punctuation or a unit in brackets."""
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", heading.casefold())


@dataclass(frozen=True)
class Sheet:
    """The rows under a header, with their line numbers."""

    path: Path
    keys: list[str]
    rows: list[tuple[int, list[str]]]

    def cells(self, keys: list[str]) -> list[tuple[int, list[str]]]:
        """Each row's line number and its cells in these columns. A first row that names their units is passed over."""
        if repeated := [key for key in keys if self.keys.count(key) > 1]:
            raise CovgmmError(f"{self.path}: has two columns named {repeated[0]}; rename one")
        columns = [self.keys.index(key) for key in keys]
        rows = [(line, ["".join(row[at : at + 1]).strip() for at in columns]) for line, row in self.rows]
        return rows[1:] if self._has_units else rows

    @property
    def _has_units(self) -> bool:
        """Whether a row is one of units: no cell of the first row holds a figure, and two or more name a unit."""
        cells = self.rows[0][1] if self.rows else []
        units = [cell for cell in cells if cell.strip() and _UNIT.fullmatch(re.sub(r"[\W_]", "", cell.casefold()))]
        return len(units) > 1 and not re.search(r"\d", "".join(cells))

    def numbers(self, keys: list[str]) -> Array:
        """(rows, len(keys)). One decimal mark serves the whole file, and is never guessed."""
        cells = [(line, _SPACES.sub("", cell).replace("\u2212", "-")) for line, row in self.cells(keys) for cell in row]
        mark = self._decimal_mark(cells)
        return np.array([self._number(line, cell, mark) for line, cell in cells]).reshape(-1, len(keys))

    def _decimal_mark(self, cells: list[tuple[int, str]]) -> str:
        unsure = None
        for line, cell in cells:
            if marks := re.findall(r"[.,]", cell):
                if not re.fullmatch(_MAY_BE_GROUPED.format(re.escape(marks[-1])), cell):
                    return str(marks[-1])
                if len(marks) > 1:
                    return "." if marks[0] == "," else ","
                unsure = unsure or (line, cell, marks[0])
        if unsure and unsure[2] == ",":
            raise CovgmmError(
                f"{self.path}: line {unsure[0]}: the comma in {unsure[1]} may mark decimals or thousands; "
                "save numbers with a decimal point and no grouping"
            )
        return "."

    def _number(self, line: int, cell: str, mark: str) -> float:
        whole, dot, fraction = _TRUTHS.get(cell.casefold(), cell).partition(mark)
        group = "," if mark == "." else "."
        if re.fullmatch(_MAY_BE_GROUPED.format(re.escape(group)), whole):
            whole = whole.replace(group, "")
        plain = whole + ("." if dot else "") + fraction
        if not _PLAIN.fullmatch(plain) or not math.isfinite(float(plain)):
            what = f"{cell[:40]!r} is not a number" if cell else "a coordinate is missing"
            raise CovgmmError(f"{self.path}: line {line}: {what}; mend or delete that row")
        return float(plain)


def find_sheet(path: Path, text: str, is_header: Callable[[list[str]], bool]) -> Sheet | None:
    """The table in a text: title rows above its header, comments and empty rows are passed over."""
    lines = text.split("\n")
    for delimiter in ",;\t| ":  # spaces last, since a title may hold the same words as the header
        for start, line in enumerate(lines[:_PREAMBLE_LINES]):
            try:
                keys = [column_key(cell) for cell in _rows(line, delimiter)[0][1]] if line.strip() else []
                if is_header(keys):
                    return _sheet(path, keys, _rows("\n".join(lines[start + 1 :]), delimiter, start + 1))
            except csv.Error as error:
                raise CovgmmError(f"{path}: is not a table ({error}); save it as CSV") from None
    return None


def _rows(text: str, delimiter: str, before: int = 0) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    return [(before + reader.line_num, row) for row in reader]


def _sheet(path: Path, keys: list[str], rows: list[tuple[int, list[str]]]) -> Sheet:
    kept = []
    for line, row in rows:
        if not "".join(row).strip() or row[0].startswith("# ") or [column_key(cell) for cell in row] == keys:
            continue
        if "".join(row[len(keys) :]).strip():
            raise CovgmmError(
                f"{path}: line {line} has more cells than the header; if cells hold commas, separate them by semicolons"
            )
        kept.append((line, row))
    return Sheet(path, keys, kept)
