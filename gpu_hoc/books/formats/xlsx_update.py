"""Writes results into the workbook that holds the book.

A library that loads and saves a workbook drops what it does not model: charts, pivot tables, and the stored value
of every formula. So each part of the archive is copied as it is, and only the book's rows gain cells. No cell moves.
"""

import math
import re
import shutil
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, count
from typing import IO, Any
from xml.sax.saxutils import escape

from ...support.errors import InputError
from ..columns.layout import Layout
from .sheet import Worksheet
from .xlsx_parts import column_number, whole_tags
from .xlsx_writer import xml_safe

_ROW = re.compile(rb"<(\w+:|)row\b([^>]*?)(?:/>|>(.*?)</\1row>)", re.DOTALL)
_ROW_END = re.compile(rb"</(\w+:)?row>")
_CELL = re.compile(rb"<(\w+:|)c\b([^>]*?)(?:/>|>.*?</\1c>)", re.DOTALL)
_PLACE = re.compile(rb"""\sr=["']([A-Z]*)(\d+)["']""")
# Hints at the sheet's extent, which would now be wrong.
_EXTENT = re.compile(rb"""<(\w+:)?dimension\s[^>]*?(/>|>\s*</(\w+:)?dimension>)""")
_SPANS = re.compile(rb"""\sspans=["'][^"']*["']""")

Change = tuple[int, dict[int, Any]]  # a row's number, and the new values by column; None clears a cell


def update_workbook(
    out: IO[bytes], sheet: Worksheet, header: Sequence[str], layout: Layout, rows: Iterable[tuple[int, Sequence[Any]]]
) -> None:
    """`rows` has each row's number and results, in order."""
    # Results take the place of an earlier run's, and then the columns after the last.
    freed = [number for number in range(len(header)) if number not in layout.kept]
    places = [place for place, _ in zip(chain(freed, count(len(header))), layout.results, strict=False)]
    renamed = {number: name for number, name in layout.kept.items() if name != header[number]}
    if renamed and sheet.has_tables:
        raise InputError(
            f"column {header[min(renamed)]!r} names a result, and a column of an Excel table cannot be renamed "
            "from outside: rename it, or write to another file"
        )

    def change(values: Sequence[Any]) -> dict[int, Any]:
        return dict.fromkeys(freed) | dict(zip(places, values, strict=True))

    changes = chain(
        [(sheet.header_row, change(layout.results) | renamed)], ((number, change(values)) for number, values in rows)
    )
    with zipfile.ZipFile(sheet.file) as old, zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as new:
        for item in old.infolist():
            # Results can make a sheet several times larger.
            with new.open(item.filename, "w", force_zip64=item.file_size > zipfile.ZIP64_LIMIT // 16) as target:
                if item.filename == sheet.part:
                    target.writelines(_updated(whole_tags(old, sheet.part, _ROW_END), changes))
                else:
                    with old.open(item) as source:
                        shutil.copyfileobj(source, target)


def _updated(blocks: Iterable[bytes], changes: Iterator[Change]) -> Iterator[bytes]:
    upcoming, number = next(changes, None), 0

    def update(row: re.Match[bytes]) -> bytes:
        nonlocal upcoming, number
        prefix, attributes, content = row[1], row[2], row[3] or b""
        number = int(place[2]) if (place := _PLACE.search(attributes)) else number + 1
        if upcoming is None or upcoming[0] != number:
            return row[0]
        cells, column = {}, -1
        for cell in _CELL.finditer(content):
            column = column_number(place[1]) if (place := _PLACE.search(cell[2])) else column + 1
            cells[column] = cell[0]
        for column, value in upcoming[1].items():
            style = re.search(rb"""\ss=["']\d+["']""", cells.get(column, b"").partition(b">")[0])
            cells[column] = _cell(prefix.decode(), column, number, style[0].decode() if style else "", value).encode()
        upcoming = next(changes, None)
        inside = b"".join(cells[column] for column in sorted(cells))
        return b"<%brow%b>%b</%brow>" % (prefix, _SPANS.sub(b"", attributes), inside, prefix)

    for block in blocks:
        yield _ROW.sub(update, _EXTENT.sub(b"", block))
    if upcoming is not None:
        raise InputError(f"row {upcoming[0]} cannot be found again in the workbook: write to another file")


def _cell(prefix: str, column: int, row: int, style: str, value: Any) -> str:
    from openpyxl.utils import get_column_letter

    start = f'<{prefix}c r="{get_column_letter(column + 1)}{row}"{style}'
    if isinstance(value, float) and math.isfinite(value):
        return f"{start}><{prefix}v>{float(value)!r}</{prefix}v></{prefix}c>"
    if not isinstance(value, str) or not value:
        return f"{start}/>"
    text = f"<{prefix}is><{prefix}t>{escape(xml_safe(value))}</{prefix}t></{prefix}is>"
    return f'{start} t="inlineStr">{text}</{prefix}c>'
