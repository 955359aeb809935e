"""Writes results as CSV or xlsx. A file is replaced only once its successor is whole."""

import csv
import io
import math
import os
import re
import shutil
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..errors import InputError
from ..extras import require
from . import limits
from .numbers import CellError, Marks, Percent, has_percent_sign, is_blank, parse_number
from .plain import write_numbers

Write = Callable[[Sequence[Sequence[Any]]], None]  # takes the columns of some rows

# Text that a spreadsheet would run: it starts like a formula, and is not just a signed number or a dash.
_FORMULA = re.compile(r"\0\s*(?:[=@]|[-+](?![\d.,' \xa0\u202f$€£]*(?:[eE][-+]?\d+)? ?%?\s*\0))")
_ODD_DASH = re.compile(r"-(?![0-9.]*,)")
_NOT_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class Verbatim(list[Sequence[Any]]):
    """Columns, of which the first `width` are also at hand as lines of CSV, which are quicker to write."""

    def __init__(self, columns: Sequence[Sequence[Any]], width: int, lines: Sequence[str]) -> None:
        super().__init__(columns)
        self.width, self.lines = width, lines


def check_output(path: str | os.PathLike[str]) -> None:
    target = Path(path)
    if target.suffix.lower() in (".xls", ".xlsm", ".xlsb", ".ods", ".parquet", ".json", ".tsv"):
        raise InputError(f"cannot write {target}: results are CSV or xlsx, so end the name in one of those")
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(f"cannot write {target}: name a file in a folder that exists")


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` if the block ends well, and vanishes if not."""
    if os.path.exists(path) and not os.path.isfile(path):
        with open(path, "wb") as device:
            yield device
        return
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name[:200]}.{os.urandom(4).hex()}.tmp")
    try:
        with open(draft, "xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def open_output(
    path: str | os.PathLike[str], header: Sequence[str], numeric: Collection[int] = (), marks: Marks | None = None
) -> Iterator[Write]:
    """In a workbook, text in the `numeric` columns becomes numbers, read by `marks`."""
    check_output(path)
    with atomic(path) as file:
        if Path(path).suffix.lower() == ".xlsx":
            with _xlsx(file, header, numeric, marks or Marks(".")) as write:
                yield write
        else:
            yield csv_writer(file, header)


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
        column = [_cell_text(cell) for cell in column]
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


def _cell_text(cell: Any) -> str:
    if isinstance(cell, Percent):
        return f"{100 * cell:.15g}%"
    if isinstance(cell, datetime) and not is_blank(cell) and cell.time() == time():
        return cell.date().isoformat()
    return cell if isinstance(cell, str) else "" if is_blank(cell) else str(cell)


@contextmanager
def _xlsx(file: IO[bytes], header: Sequence[str], numeric: Collection[int], marks: Marks) -> Iterator[Write]:
    openpyxl = require("openpyxl", "xlsx", "writing a workbook")
    workbook = openpyxl.Workbook(write_only=True)
    sheet, written = workbook.create_sheet("prices"), 0

    def cell(value: Any, as_number: bool) -> Any:
        if as_number and isinstance(value, str):
            with suppress(CellError):
                number = parse_number(value, marks)
                value = Percent(number) if has_percent_sign(value) else number
        if isinstance(value, np.generic):
            value = value.item()
        if not isinstance(value, str) and is_blank(value):
            return None
        if isinstance(value, Percent):
            made = openpyxl.cell.WriteOnlyCell(sheet, float(value))
            made.number_format = "0.00%"
            return made
        if isinstance(value, int | float) and math.isfinite(value):
            return value
        if isinstance(value, date | time | timedelta) and getattr(value, "tzinfo", None) is None:
            return value
        made = openpyxl.cell.WriteOnlyCell(sheet, _NOT_IN_XML.sub(lambda m: f"_x{ord(m[0]):04X}_", str(value)))
        made.data_type = "s"
        return made if value != "" else None

    def write(columns: Sequence[Sequence[Any]]) -> None:
        nonlocal written
        if written + len(columns[0]) > limits.MAX_XLSX_ROWS:
            raise InputError(f"a worksheet holds {limits.MAX_XLSX_ROWS:,} rows: write CSV instead")
        for row in zip(*columns, strict=True):
            sheet.append([cell(value, written > 0 and n in numeric) for n, value in enumerate(row)])
            written += 1

    try:
        write([[name] for name in header])
        yield write
        workbook.save(file)
    except BaseException:
        # Left open, the sheet would complain when it is collected.
        with suppress(Exception):
            sheet.close()
        raise
