"""Reads CSV and TSV books in any common encoding, a chunk at a time."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import IO, Any

import numpy as np

from ...support.errors import InputError
from .. import limits
from ..columns.header import Format
from ..columns.remarks import looks_like_contract
from ..notes import Notes
from .encodings import detect_encoding
from .file_kinds import refuse_markup
from .plain import Cells, split_columns
from .sheet import Chunk, Sheet, check_cells, chunk_rows, gather

_LINE_END = re.compile(r"\r\n?|\n")


def read_text(file: IO[bytes], encoding: str | None, notes: Notes, form: Format) -> Sheet:
    """`file` must be seekable."""
    encoding = encoding or detect_encoding(file, notes)
    file.seek(0)
    try:
        stream = io.TextIOWrapper(file, encoding, newline="")
    except LookupError:
        raise InputError(f"encoding is {encoding!r}: name one that Python knows, such as cp1252") from None
    start = list(islice(_pieces(stream), limits.HEADER_SEARCH_ROWS))
    skipped, delimiter = _find_header(start, form)
    dialect: dict[str, Any] = {"delimiter": delimiter, "skipinitialspace": delimiter + " " in start[skipped]}

    def from_the_header() -> tuple[list[str], int]:
        stream.seek(0)
        rows = _Rows(islice(_pieces(stream), skipped, None), skipped, dialect, notes)
        return [name.lstrip("\ufeff") for name in rows.take()], rows.done

    def chunks() -> Iterator[Chunk]:
        header, done = from_the_header()
        return _chunks(stream, done, len(header), dialect, notes)

    title = [line.rstrip("\r\n") for line in start[:skipped] if not line.startswith("sep=")]
    return Sheet(from_the_header()[0], chunks, points_by_default=delimiter == ",", title=title)


def _pieces(stream: io.TextIOWrapper, least: int = 0) -> Iterator[str]:
    """Whole lines, at least `least` characters at a time."""
    try:
        while True:
            start, end = stream.read(least), stream.readline(limits.MAX_LINE + 1)
            if len(end) > limits.MAX_LINE:
                refuse_markup(start + end)
                raise InputError(f"a line is longer than {limits.MAX_LINE:,} characters: is this a book?")
            if not start and not end:
                return
            yield start + end
    except UnicodeError as error:
        raise InputError(f"the book is not valid {stream.encoding} ({error}): name its --encoding") from None


def _find_header(lines: list[str], form: Format) -> tuple[int, str]:
    """The number of lines above the header, and the separator."""
    if len(lines) < limits.HEADER_SEARCH_ROWS and not any(map(str.strip, lines)):
        raise InputError("the book is empty")
    rows = {}
    for number, line in enumerate(lines):
        for delimiter in [d for d in ",;\t|" if d in line] or ",":
            try:
                rows[number, delimiter] = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            except csv.Error:
                rows[number, delimiter] = [line]
    best = max(rows, key=lambda key: form.fit(rows[key]))
    if not form.fit(rows[best]).complete:
        refuse_markup("".join(lines))
    if not form.fit(rows[best]).plausible:
        raise form.no_header((f"row {number + 1}", cells) for (number, _), cells in rows.items())
    return best


def _chunks(stream: io.TextIOWrapper, done: int, width: int, dialect: dict[str, Any], notes: Notes) -> Iterator[Chunk]:
    """`done` counts the lines that have been read."""
    for block in _pieces(stream, limits.CHUNK_CHARACTERS):
        if not dialect["skipinitialspace"] and (ready := _split_plainly(block, done, width, dialect["delimiter"])):
            yield from ready
            done = ready[-1].rows[-1]
            continue
        # A quoted cell may run on past the end of the block.
        lines = io.StringIO(block, newline="").readlines()
        rows = _Rows(chain(lines, _pieces(stream)), done, dialect, notes)
        filled = rows.starting_by(done + len(lines))
        while part := list(islice(filled, chunk_rows(width))):
            yield gather([number for number, _ in part], [row for _, row in part], width)
        done = rows.done


def _split_plainly(block: str, done: int, width: int, delimiter: str) -> list[Chunk] | None:
    """The fast path, for a block with no quotes and no short, long or empty row."""
    if '"' in block:
        return None
    if "\r" in block:
        block = block.replace("\r\n", "\n").replace("\r", "\n")
    text = (block if block.endswith("\n") else block + "\n").encode("utf-8", "surrogatepass")
    starts = np.concatenate([[0], np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n")) + 1])
    if np.diff(starts).max() > limits.MAX_CELL:
        return None
    count, most, chunks = len(starts) - 1, chunk_rows(width), []
    for first in range(0, count, most):
        end = min(first + most, count)
        lines = Cells(text[starts[first] : starts[end]], end - first)
        if (columns := split_columns(lines, delimiter, width)) is None:
            return None
        chunks.append(Chunk(range(done + first + 1, done + end + 1), columns, {}, lines if delimiter == "," else None))
    return chunks


class _Rows:
    """The csv module's reader, but no row may vanish into a quote that was left open."""

    def __init__(self, lines: Iterable[str], done: int, dialect: dict[str, Any], notes: Notes) -> None:
        self.done, self._dialect, self._notes = done, dialect, notes
        self._lines: list[str] = []  # of the current row
        self._ran_out = False
        self._reader = csv.reader(self._feed(lines), **dialect)

    def starting_by(self, last: int) -> Iterator[tuple[int, list[str]]]:
        """The rows that are not empty and start on a line up to `last`, with their numbers."""
        while self.done < last:
            number, row = self.done + 1, self.take()
            text = "".join(row)
            if len(text) > limits.MAX_CELL:
                check_cells(number, row)
            if text.strip(" \t\xa0\x1a\0"):
                yield number, row

    def take(self) -> list[str]:
        self._lines.clear()
        try:
            row = next(self._reader)
        except csv.Error as error:
            raise InputError(
                f"row {self.done + 1} cannot be read ({error}): a cell may hold {limits.MAX_CELL:,} characters; "
                "look for a quote that is not closed"
            ) from None
        if self._ran_out:
            raise InputError(f"row {self.done + 1} opens a quote that is never closed: close the quote")
        if len(self._lines) > 1:
            self._check_spanning(row)
        self.done += len(self._lines)
        return row

    def _feed(self, lines: Iterable[str]) -> Iterator[str]:
        for line in lines:
            self._lines.append(line)
            yield line
        self._ran_out = True

    def _check_spanning(self, row: list[str]) -> None:
        """A quote that was left open may be closed by chance, by a quote in a later row."""
        delimiter, number = self._dialect["delimiter"], self.done + 1
        inside = [line for cell in row for line in _LINE_END.split(cell)[1:]]
        swallowed = [line for line in inside if looks_like_contract(line.split(delimiter))]
        try:
            list(csv.reader(self._lines, **self._dialect, strict=True))
            closed_by_chance = sum(line.count(delimiter) for line in swallowed) >= max(len(row) - 1, 1)
        except csv.Error:
            closed_by_chance = any(delimiter in line for line in inside)
        if closed_by_chance:
            raise InputError(f"row {number} opens a quote that swallows the rows below it: close the quote")
        if swallowed:
            message = f"row {number} has a quoted cell that spans lines and holds what looks like a contract"
            self._notes.doubt(f"{message}, which is not priced: {swallowed[0][:60]!r}", topic="spanning quote")
