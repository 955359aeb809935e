"""Reads xlsx books through openpyxl."""

import pickle
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import IO, Any, NamedTuple

from ...support.errors import InputError
from ...support.extras import require
from .. import limits
from ..columns.header import Fit, Format
from ..notes import Notes
from . import xlsx_parts
from .sheet import Chunk, Sheet, Worksheet, check_cells, chunk_rows, gather, is_blank
from .xlsx_cells import Row, shown_rows, with_formulas, with_merges


class _Candidate(NamedTuple):
    """The row of a sheet that would serve best as its header."""

    title: str
    visible: bool
    row: int
    cells: list[Any]
    fit: Fit


def read_xlsx(file: IO[bytes], name: str | None, notes: Notes, spool: IO[bytes], form: Format) -> Sheet:
    """Parsing a workbook is slow, so it is done once, and the rows wait in the temporary file `spool`."""
    openpyxl = require("openpyxl", "xlsx", "reading a workbook")
    with _reading(), zipfile.ZipFile(file) as archive:
        xlsx_parts.check_size(archive)
        workbook = _load(openpyxl, file, data_only=True)
        chosen = _choose_sheet(workbook, name, notes, form)
        part = workbook[chosen.title]._worksheet_path
        markup = xlsx_parts.read_markup(archive, part)
        formulas = _load(openpyxl, file, data_only=False)[chosen.title] if markup.has_formulas else None

        header = [str(cell) for cell in _trimmed(chosen.cells)]
        meanings = {n: form.family(text) for n, text in enumerate(header)}
        shown = shown_rows(workbook[chosen.title], [n for n, name in meanings.items() if name == "maturity"])
        read = [n for n, name in meanings.items() if name]
        rows = with_formulas(shown, formulas, xlsx_parts.awaits_calculation(archive), read, notes)
        rows = with_merges(islice(rows, chosen.row, None), [m for m in markup.merges if m.top > chosen.row])
        parts, width = _spool(rows, len(header), spool)
    # A cell beyond the header cannot have strayed there, as in CSV. It is a remark, and gets a column.
    header += [f"column{number + 1}" for number in range(len(header), width)]

    def chunks() -> Iterator[Chunk]:
        spool.seek(0)
        for _ in range(parts):
            numbers, cells = zip(*pickle.load(spool), strict=True)
            for first in range(0, len(numbers), size := chunk_rows(width)):
                yield gather(list(numbers[first : first + size]), list(cells[first : first + size]), width)

    return Sheet(header, chunks, worksheet=Worksheet(file, part, chosen.row, markup.has_tables))


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise
        raise InputError(f"the book is not a readable xlsx workbook ({error}): save it again as xlsx or CSV") from None


def _load(openpyxl: Any, file: IO[bytes], data_only: bool) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions, which hold no data
        return openpyxl.load_workbook(file, read_only=True, data_only=data_only)


def _choose_sheet(workbook: Any, name: str | None, notes: Notes, form: Format) -> _Candidate:
    """A visible sheet comes before a hidden one, and the format's own names before others."""
    if name is not None and name not in workbook.sheetnames:
        raise InputError(f"sheet is {name!r}, but the workbook has {', '.join(map(repr, workbook.sheetnames))}")
    tops = {
        sheet: [(number, cells) for number, cells, _ in islice(shown_rows(sheet), limits.HEADER_SEARCH_ROWS)]
        for sheet in ([workbook[name]] if name else workbook.worksheets)
    }
    found = []
    for sheet, top in tops.items():
        if filled := [(number, cells) for number, cells in top if _trimmed(cells)]:
            number, cells = max(filled, key=lambda row: form.fit(row[1]))
            found.append(_Candidate(sheet.title, sheet.sheet_state == "visible", number, cells, form.fit(cells)))
    if not found:
        raise InputError("the book is empty")
    if not any(each.fit.plausible for each in found):
        raise form.no_header(
            (f"row {n} of sheet {sheet.title!r}", cells) for sheet, top in tops.items() for n, cells in top
        )

    def rank(each: _Candidate) -> tuple[bool, ...]:
        return each.fit.complete, each.fit.plausible, each.visible, each.fit.complete_as_it_stands

    chosen = max(found, key=rank)
    if len(rivals := [each.title for each in found if rank(each) == rank(chosen)]) > 1:
        raise InputError(f"sheets {', '.join(map(repr, rivals))} each hold a book: choose one with --sheet")
    if not chosen.visible and name is None:
        visible = "".join(f"; sheet {each.title!r} has {form.shortfall(each.cells)}" for each in found if each.visible)
        notes.doubt(f"reading the hidden sheet {chosen.title!r}, as no visible one holds a book{visible}")
    elif others := [f"{e.title!r}{' (hidden)' * (not e.visible)}" for e in found if e is not chosen and e.fit.complete]:
        notes.tell(f"reading sheet {chosen.title!r}, and not {', '.join(others)}; --sheet chooses another")
    return chosen


def _trimmed(cells: list[Any]) -> list[Any]:
    while cells and is_blank(cells[-1]):
        cells.pop()
    return cells


def _spool(rows: Iterator[Row], width: int, spool: IO[bytes]) -> tuple[int, int]:
    """Saves the rows that are not empty. Returns the number of parts, and the width of the widest row."""
    filled, parts = ((number, cells) for number, cells in rows if _trimmed(cells)), 0
    while part := list(islice(filled, chunk_rows(width))):
        for number, cells in part:
            check_cells(number, cells)
            width = max(width, len(cells))
        pickle.dump(part, spool)
        parts += 1
    return parts, width
