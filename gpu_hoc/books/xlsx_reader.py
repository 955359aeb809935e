"""Reads xlsx books through openpyxl."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice, repeat
from typing import IO, Any

from ..errors import InputError
from ..extras import require
from . import limits
from .columns import count_known, looks_like_header
from .numbers import Percent, is_blank
from .sheet import Chunk, Sheet, check_cells, chunk_rows, gather
from .text_reader import NO_HEADER

_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")


def read_xlsx(file: IO[bytes], name: str | None) -> Sheet:
    openpyxl = require("openpyxl", "xlsx", "reading a workbook")
    try:
        has_formulas = _inspect(file)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which hold no data
            values = openpyxl.load_workbook(file, read_only=True, data_only=True)
            formulas = openpyxl.load_workbook(file, read_only=True) if has_formulas else None
        title, header_row = _choose_sheet(values, name)
    except InputError:
        raise
    except Exception as error:
        raise _damaged(error) from None
    rows = islice(_rows(values[title], formulas[title] if formulas else None), header_row, None)
    header = [str(cell) for cell in next(rows)[1]]
    return Sheet(header, _chunks(rows, len(header)))


def _damaged(error: Exception) -> InputError:
    return InputError(f"the book is not a readable xlsx workbook ({error}): save it again as xlsx or CSV")


def _inspect(file: IO[bytes]) -> bool:
    """Refuses a workbook that unpacks to too much, and says whether it has formulas."""
    with zipfile.ZipFile(file) as archive:
        sheets = [item for item in archive.infolist() if "worksheets/" in item.filename]
        total = sum(item.file_size for item in archive.infolist())
        text = total - sum(item.file_size for item in sheets)
        if total > limits.MAX_XLSX_BYTES or text > limits.MAX_XLSX_TEXT_BYTES:
            raise InputError(
                f"the workbook unpacks to {total >> 20:,} MiB, of which {text >> 20:,} lie outside its sheets; the "
                f"limits are {limits.MAX_XLSX_BYTES >> 20:,} and {limits.MAX_XLSX_TEXT_BYTES >> 20}: save it as CSV"
            )
        for item in sheets:
            with archive.open(item) as part:
                tail = b""
                while block := part.read(1 << 20):
                    if _FORMULA.search(tail + block):
                        return True
                    tail = block[-16:]
    return False


def _choose_sheet(workbook: Any, name: str | None) -> tuple[str, int]:
    """The sheet's title, and the number of rows above its header."""
    if name is not None and name not in workbook.sheetnames:
        raise InputError(f"sheet is {name!r}, but the workbook has {', '.join(map(repr, workbook.sheetnames))}")
    found = {}
    for sheet in [workbook[name]] if name else workbook.worksheets:
        top = [cells for _, cells in islice(_rows(sheet, None), limits.HEADER_SEARCH_ROWS)]
        if top and looks_like_header(header := max(top, key=count_known)):
            found[sheet.title] = top.index(header)
    if len(found) > 1:
        raise InputError(f"sheets {', '.join(map(repr, found))} each hold a book: choose one with --sheet")
    if not found:
        raise InputError(NO_HEADER)
    return found.popitem()


def _rows(sheet: Any, formulas: Any) -> Iterator[tuple[int, list[Any]]]:
    # Some programs record a wrong extent, which would hide rows.
    for each in filter(None, (sheet, formulas)):
        each.reset_dimensions()
    try:
        sources = formulas.iter_rows(values_only=True) if formulas else repeat(())
        for number, (row, source) in enumerate(zip(sheet.iter_rows(), sources, strict=False), 1):
            cells = [_value(cell) for cell in row]
            # A formula that was never calculated must not pass for an empty cell.
            for column, formula in enumerate(source):
                if formula is not None and row[column].value is None and row[column].data_type != "str":
                    cells[column] = str(getattr(formula, "text", formula))
            while cells and cells[-1] == "":
                cells.pop()
            yield number, cells
    except Exception as error:
        raise _damaged(error) from None


def _value(cell: Any) -> Any:
    value = cell.value
    if value is None:
        return ""
    if type(value) in (int, float) and cell.has_style:
        shown = cell.number_format
        if "%" in shown:
            # In quotes the sign is only drawn after the number, so 25 is shown as 25%.
            return f"{value}%" if '"%"' in shown or "\\%" in shown else Percent(value)
        if re.fullmatch("00+", shown) and isinstance(value, int):
            return str(value).zfill(len(shown))
    return value


def _chunks(rows: Iterator[tuple[int, list[Any]]], width: int) -> Iterator[Chunk]:
    filled = ((number, cells) for number, cells in rows if not all(map(is_blank, cells)))
    while part := list(islice(filled, chunk_rows(width))):
        for number, cells in part:
            check_cells(number, cells)
        yield gather([number for number, _ in part], [cells for _, cells in part], width)
