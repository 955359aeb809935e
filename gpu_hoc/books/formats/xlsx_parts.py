"""What openpyxl's streaming reader does not tell: merged cells, and whether stored formula values can be trusted."""

import re
import zipfile
from collections.abc import Iterator
from typing import NamedTuple

from ...support.errors import InputError
from .. import limits

_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_TABLE = re.compile(rb"<(\w+:)?tablePart ")
_MERGE = re.compile(rb"""<(?:\w+:)?mergeCell\s[^>]*?ref=["']([A-Z]+)(\d+):([A-Z]+)(\d+)["']""")
_AWAITS_CALCULATION = re.compile(
    rb"""<(\w+:)?calcPr\s[^>]*(fullCalcOnLoad=["'](1|true)|(calcCompleted|calcOnSave)=["'](0|false))"""
)


class Merge(NamedTuple):
    """Rows count from 1 and columns from 0; both ends are included."""

    top: int
    bottom: int
    left: int
    right: int


class Markup(NamedTuple):
    has_formulas: bool
    has_tables: bool
    merges: list[Merge]  # by their top row


def check_size(archive: zipfile.ZipFile) -> None:
    total = sum(item.file_size for item in archive.infolist())
    text = total - sum(item.file_size for item in archive.infolist() if "worksheets/" in item.filename)
    if total > limits.MAX_XLSX_BYTES or text > limits.MAX_XLSX_TEXT_BYTES:
        raise InputError(
            f"the workbook unpacks to {total >> 20:,} MiB, of which {text >> 20:,} lie outside its sheets; the "
            f"limits are {limits.MAX_XLSX_BYTES >> 20:,} and {limits.MAX_XLSX_TEXT_BYTES >> 20}: save it as CSV"
        )


def awaits_calculation(archive: zipfile.ZipFile) -> bool:
    """Whether the program that wrote the workbook left its formulas for a spreadsheet to calculate."""
    parts = [name for name in archive.namelist() if re.search(r"(^|/)workbook\d*\.xml$", name)]
    return any(_AWAITS_CALCULATION.search(archive.read(name)) for name in parts)


def read_markup(archive: zipfile.ZipFile, part: str) -> Markup:
    has_formulas = has_tables = False
    merges = []
    for block in whole_tags(archive, part, re.compile(rb">(?=[^>]*$)")):
        has_formulas = has_formulas or bool(_FORMULA.search(block))
        has_tables = has_tables or bool(_TABLE.search(block))
        for left, top, right, bottom in _MERGE.findall(block):
            merges.append(Merge(int(top), int(bottom), column_number(left), column_number(right)))
    return Markup(has_formulas, has_tables, sorted(merges))


def whole_tags(archive: zipfile.ZipFile, part: str, end: re.Pattern[bytes]) -> Iterator[bytes]:
    """A part's XML in blocks, each of which but the last stops just after a match of `end`."""
    rest = b""
    with archive.open(part) as stream:
        while block := stream.read(1 << 20):
            rest += block
            cut = max((match.end() for match in end.finditer(rest)), default=0)
            yield rest[:cut]
            rest = rest[cut:]
    yield rest


def column_number(letters: bytes) -> int:
    """0 for A."""
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters))) - 1
