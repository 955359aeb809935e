"""Reads CSV and TSV books in any common encoding, a chunk at a time."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Iterator
from itertools import chain, islice
from typing import IO, Any

from ..errors import InputError
from . import limits
from .columns import count_known, looks_like_header
from .plain import split_columns
from .sheet import Chunk, Sheet, check_cells, chunk_rows, gather

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BLOCK = 1 << 20
NO_HEADER = (
    f"no header in the first {limits.HEADER_SEARCH_ROWS} rows: a book needs a row that names its columns, "
    "such as kind, strike, maturity, rate, spot1 and vol1"
)


def read_text(file: IO[bytes], encoding: str | None) -> Sheet:
    """`file` must be seekable."""
    encoding = encoding or _detect_encoding(file)
    file.seek(0)
    try:
        stream = io.TextIOWrapper(file, encoding, newline="")
    except LookupError:
        raise InputError(f"encoding is {encoding!r}: name one that Python knows, such as cp1252") from None
    start = list(islice(_pieces(stream), limits.HEADER_SEARCH_ROWS))
    skipped, delimiter = _find_header(start)
    stream.seek(0)
    dialect: dict[str, Any] = {"delimiter": delimiter, "skipinitialspace": delimiter + " " in start[skipped]}
    reader = csv.reader(islice(_pieces(stream), skipped, None), **dialect)
    try:
        header = [name.lstrip("\ufeff") for name in next(reader)]
    except csv.Error as error:
        raise _unreadable(skipped + 1, error) from None
    chunks = _chunks(stream, skipped + reader.line_num, len(header), dialect)
    return Sheet(header, chunks, points_by_default=delimiter == ",")


def _pieces(stream: io.TextIOWrapper, least: int = 0) -> Iterator[str]:
    """Whole lines, at least `least` characters at a time."""
    try:
        while True:
            start, end = stream.read(least), stream.readline(limits.MAX_LINE + 1)
            if len(end) > limits.MAX_LINE:
                raise InputError(f"a line is longer than {limits.MAX_LINE:,} characters: is this a book?")
            if not start and not end:
                return
            yield start + end
    except UnicodeError as error:
        raise InputError(f"the book is not valid {stream.encoding} ({error}): name its --encoding") from None


def _detect_encoding(file: IO[bytes]) -> str:
    head = file.read(4096)
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if head.count(0) > len(head) / 4:
        width = "32" if head.count(0) > len(head) * 0.6 else "16"
        return f"utf-{width}-{'be' if head[::2].count(0) > head[1::2].count(0) else 'le'}"
    file.seek(0)
    decoder, block = codecs.getincrementaldecoder("utf-8")(), b""
    try:
        while block := file.read(_BLOCK):
            decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return _guess_code_page(block)
    return "utf-8"


def _guess_code_page(block: bytes) -> str:
    from charset_normalizer import from_bytes

    # Digits say nothing of a code page, so the library sees only the cells that do.
    cells = [cell for cell in re.split(rb"[,;\t\r\n]", block) if not cell.isascii()]
    sample = b" ".join(cells[:2000])
    usual = [
        "cp1252",
        "cp1250",
        "cp1251",
        "cp1253",
        "cp1254",
        "cp932",
        "gb18030",
        "cp949",
        "big5",
        "cp850",
        "mac_roman",
    ]
    matches = from_bytes(sample, cp_isolation=usual)
    best = matches.best()
    western = [m for m in matches if "cp1252" in m.could_be_from_charset]
    # A short sample fits many code pages about equally well; then the commonest is the best bet.
    name = "cp1252" if best is None or (western and western[0].chaos <= best.chaos + 0.05) else best.encoding
    warnings.warn(
        f"the book is not UTF-8, and is read as {name}; if its text looks wrong, name its --encoding", stacklevel=2
    )
    return name


def _find_header(lines: list[str]) -> tuple[int, str]:
    """The number of lines above the header, and the separator."""
    candidates = []
    for number, line in enumerate(lines):
        for delimiter in ",;\t|":
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            except csv.Error:
                continue
            if looks_like_header(cells):
                candidates.append((-count_known(cells), number, delimiter))
    if not candidates:
        raise InputError(NO_HEADER if lines else "the book is empty")
    return min(candidates)[1:]


def _chunks(stream: io.TextIOWrapper, done: int, width: int, dialect: dict[str, Any]) -> Iterator[Chunk]:
    """`done` counts the lines that have been read."""
    most = chunk_rows(width)
    for block in _pieces(stream, limits.CHUNK_CHARACTERS):
        if not dialect["skipinitialspace"] and (ready := _split_plainly(block, done, width, dialect["delimiter"])):
            yield from ready
            done = ready[-1].rows[-1]
            continue
        # A quoted cell may run on past the end of the block.
        lines = io.StringIO(block, newline="").readlines()
        reader = csv.reader(chain(lines, _pieces(stream)), **dialect)
        rows = _rows(reader, done, len(lines), width)
        while part := list(islice(rows, most)):
            yield gather([number for number, _ in part], [row for _, row in part], width)
        done += reader.line_num


def _split_plainly(block: str, done: int, width: int, delimiter: str) -> list[Chunk] | None:
    """The fast path, for a block with no quotes and no short, long or empty row."""
    if '"' in block:
        return None
    if "\r" in block:
        block = block.replace("\r\n", "\n").replace("\r", "\n")
    lines, most, chunks = block.removesuffix("\n").split("\n"), chunk_rows(width), []
    if max(map(len, lines)) > limits.MAX_CELL:
        return None
    for first in range(0, len(lines), most):
        part, number = lines[first : first + most], done + first + 1
        if (columns := split_columns(part, delimiter, width)) is None:
            return None
        chunks.append(Chunk(range(number, number + len(part)), columns, {}, part if delimiter == "," else None))
    return chunks


def _rows(reader: Any, done: int, lines: int, width: int) -> Iterator[tuple[int, list[str]]]:
    """The rows that start within the reader's first `lines` lines, with their numbers."""
    while reader.line_num < lines:
        number = done + reader.line_num + 1
        try:
            row = next(reader)
        except csv.Error as error:
            raise _unreadable(number, error) from None
        text = "".join(row)
        if done + reader.line_num > number and any(
            "\n" in cell.replace("\r", "\n") and cell.count(reader.dialect.delimiter) >= width - 1 for cell in row
        ):
            raise InputError(f"row {number} opens a quote that swallows the rows below it: close the quote")
        if len(text) > limits.MAX_CELL:
            check_cells(number, row)
        if text.strip(" \t\xa0\x1a\0"):
            yield number, row


def _unreadable(number: int, error: csv.Error) -> InputError:
    return InputError(
        f"row {number} cannot be read ({error}): a cell may hold {limits.MAX_CELL:,} characters; "
        "look for a quote that is not closed"
    )
