"""Writes rows as a new workbook, through openpyxl."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import date, time, timedelta
from typing import IO, Any

import numpy as np

from ...support.errors import InputError
from ...support.extras import require
from .. import limits
from ..cells.numbers import CellError, Marks, has_fraction_sign, parse_number
from .csv_writer import Write
from .sheet import Percent, is_blank

_NOT_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def xml_safe(text: str) -> str:
    return _NOT_IN_XML.sub(lambda match: f"_x{ord(match[0]):04X}_", text)


@contextmanager
def xlsx_writer(file: IO[bytes], header: Sequence[str], numeric: Mapping[int, Marks]) -> Iterator[Write]:
    """Text in the `numeric` columns becomes numbers, where their marks can read it."""
    with _workbook(file) as workbook:
        yield _new_sheet(workbook, "prices", header, numeric)


def write_sheets(file: IO[bytes], sheets: Mapping[str, Mapping[str, Sequence[Any]]]) -> None:
    """Each by its title, with its columns by their names."""
    with _workbook(file) as workbook:
        for title, columns in sheets.items():
            _new_sheet(workbook, title, list(columns), {})(list(columns.values()))


@contextmanager
def _workbook(file: IO[bytes]) -> Iterator[Any]:
    workbook = require("openpyxl", "xlsx", "writing a workbook").Workbook(write_only=True)
    try:
        yield workbook
        workbook.save(file)
    except BaseException:
        # Left open, a sheet would complain when it is collected.
        for sheet in workbook.worksheets:
            with suppress(Exception):
                sheet.close()
        raise


def _new_sheet(workbook: Any, title: str, header: Sequence[str], numeric: Mapping[int, Marks]) -> Write:
    openpyxl, sheet, written = require("openpyxl", "xlsx", "writing a workbook"), workbook.create_sheet(title), 0

    def cell(value: Any, marks: Marks | None) -> Any:
        if marks and isinstance(value, str):
            with suppress(CellError):
                number = parse_number(value, marks)
                value = Percent(number) if has_fraction_sign(value) else number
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
        made = openpyxl.cell.WriteOnlyCell(sheet, xml_safe(str(value)))
        made.data_type = "s"
        return made if value != "" else None

    def write(columns: Sequence[Sequence[Any]]) -> None:
        nonlocal written
        if written + len(columns[0]) > limits.MAX_XLSX_ROWS:
            raise InputError(f"a worksheet holds {limits.MAX_XLSX_ROWS:,} rows: write CSV instead")
        for row in zip(*columns, strict=True):
            sheet.append([cell(value, numeric.get(n) if written else None) for n, value in enumerate(row)])
            written += 1

    write([[name] for name in header])
    return write
