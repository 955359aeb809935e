"""Opens whatever was given as a book: a path, a stream of bytes, or a table."""

import gzip
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import IO, Any, cast

from ...support.errors import InputError
from ..columns.header import Format
from ..notes import Notes
from .file_kinds import kind_of, refuse
from .parquet import read_parquet
from .sheet import Sheet
from .tables import is_table, read_table
from .text_reader import read_text
from .xlsx_reader import read_xlsx


@contextmanager
def open_book(book: Any, encoding: str | None, sheet: str | None, notes: Notes, form: Format) -> Iterator[Sheet]:
    if is_table(book):
        yield read_table(book)
        return
    with ExitStack() as stack:
        file = _seekable(book, stack)
        kind = kind_of(file)
        if kind == "xlsx":
            found = read_xlsx(file, sheet, notes, stack.enter_context(tempfile.TemporaryFile()), form)
        elif kind == "parquet":
            found = read_parquet(file)
        else:
            found = read_text(_unzipped(file) if kind == "gzip" else file, encoding, notes, form)
        yield replace(found, close=file.close)


def is_same_file(book: Any, path: str | os.PathLike[str]) -> bool:
    """Whether writing to `path` would replace the book."""
    try:
        source = os.stat(book if isinstance(book, str | os.PathLike) else book.fileno())
        return os.path.samestat(source, os.stat(path))
    except (OSError, AttributeError, ValueError):
        return False


def _seekable(book: Any, stack: ExitStack) -> IO[bytes]:
    file: IO[bytes]
    if isinstance(book, str | os.PathLike):
        try:
            file = stack.enter_context(open(book, "rb"))  # noqa: SIM115
        except OSError as error:
            raise InputError(f"cannot read {os.fspath(book)}: {error.strerror}") from None
    elif hasattr(book, "readinto"):
        file = book
    else:
        raise InputError(f"book is a {type(book).__name__}: give a path, a dict of columns, a data frame or a table")
    if file is not book and file.seekable():
        return file
    # A book is read twice, so a stream is first copied to disk.
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(file, copy)
    copy.seek(0)
    return copy


def _unzipped(file: IO[bytes]) -> IO[bytes]:
    """Checked to its end, so that a truncated file is not taken for a shorter book."""
    text = cast(IO[bytes], gzip.GzipFile(fileobj=file, mode="rb"))
    try:
        while text.read(1 << 20):
            pass
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"the book is a damaged gzip file ({error})") from None
    text.seek(0)
    if (kind := kind_of(text)) != "text":
        refuse(f"a gzipped {kind} file")
    return text
