"""Writes rows as CSV that a spreadsheet can open safely."""

import csv
import io
import math
import re
from collections.abc import Callable, Sequence
from datetime import datetime, time
from typing import IO, Any

import numpy as np

from .plain import write_numbers
from .sheet import Percent, is_blank

Write = Callable[[Sequence[Sequence[Any]]], None]  # takes the columns of some rows

# Text that a spreadsheet would run: it starts like a formula, and is not just a signed number or a dash.
_FORMULA = re.compile(r"\0\s*(?:[=@]|[-+](?![\d.,' \xa0\u202f$€£]*(?:[eE][-+]?\d+)? ?%?\s*\0))")
_ODD_DASH = re.compile(r"-(?![0-9.]*,)")


class Verbatim(list[Sequence[Any]]):
    """Columns, of which the first `width` are also at hand as lines of CSV, which are quicker to write."""

    def __init__(self, columns: Sequence[Sequence[Any]], width: int, lines: Sequence[str]) -> None:
        super().__init__(columns)
        self.width, self.lines = width, lines


def csv_writer(file: IO[bytes], header: Sequence[str]) -> Write:
    def write(columns: Sequence[Sequence[Any]]) -> None:
        texts = []
        if isinstance(columns, Verbatim) and not _holds_formula(",".join(["", *columns.lines, ""])):
            texts, columns = [columns.lines], columns[columns.width :]
        texts += [_as_text(column) for column in columns]
        lines = "\n".join(map(",".join, zip(*texts, strict=True))) + "\n"
        file.write(lines.encode("utf-8", "replace"))

    write([[name] for name in header])
    return write


def _holds_formula(cells: str) -> bool:
    """`cells` has a comma on both sides of every cell. The quick searches clear most books."""
    if not any(character in cells for character in "=@+") and not _ODD_DASH.search(cells):
        return False
    return bool(_FORMULA.search(cells.replace(",", "\0")))


def _as_text(column: Sequence[Any]) -> Sequence[str]:
    """CSV fields, with an apostrophe before any that a spreadsheet would take for a formula."""
    if isinstance(column, np.ndarray) and column.dtype.kind == "f":
        return write_numbers(column) or ["" if math.isnan(value) else repr(value) for value in column.tolist()]
    try:
        joined = "\0".join(column)
    except TypeError:
        column = [cell_text(cell) for cell in column]
        joined = "\0".join(column)
    if any(character in joined for character in "=@+-") and _FORMULA.search(f"\0{joined}\0"):
        column = ["'" + cell if _FORMULA.match(f"\0{cell}\0") else cell for cell in column]
    # Only columns that need quotes pay for the csv module.
    return _quoted(column) if any(character in joined for character in ',"\r\n') else column


def _quoted(column: Sequence[str]) -> list[str]:
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    lengths = [writer.writerow((cell, "")) for cell in column]
    text, ends = buffer.getvalue(), np.cumsum(lengths).tolist()
    return [text[end - length : end - len(",\r\n")] for end, length in zip(ends, lengths, strict=True)]


def cell_text(cell: Any) -> str:
    if isinstance(cell, Percent):
        return f"{100 * cell:.15g}%"
    if isinstance(cell, datetime) and not is_blank(cell) and cell.time() == time():
        return cell.date().isoformat()
    return cell if isinstance(cell, str) else "" if is_blank(cell) else str(cell)
