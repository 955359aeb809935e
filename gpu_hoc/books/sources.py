"""Opens whatever was given as a book: a path, a stream of bytes, or a table."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import numpy as np

from ..errors import InputError
from .sheet import Chunk, Sheet, chunk_rows
from .text_reader import read_text
from .xlsx_reader import read_xlsx


def is_table(book: Any) -> bool:
    return isinstance(book, Mapping) or hasattr(book, "columns")


@contextmanager
def open_book(book: Any, encoding: str | None, sheet: str | None) -> Iterator[Sheet]:
    if is_table(book):
        yield _read_table(book)
        return
    with ExitStack() as stack:
        file: IO[bytes]
        if isinstance(book, str | os.PathLike):
            try:
                file = stack.enter_context(open(book, "rb"))
            except OSError as error:
                raise InputError(f"cannot read {os.fspath(book)}: {error.strerror}") from None
        elif hasattr(book, "readinto"):
            file = book
        else:
            raise InputError(f"book is a {type(book).__name__}: give a path, a dict of columns or a data frame")
        if file is book or not file.seekable():
            # The encoding can only be known from the whole text, so a stream is first copied to disk.
            stream, file = file, stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(stream, file)
            file.seek(0)
        magic = file.read(4)
        file.seek(0)
        if magic == b"\xd0\xcf\x11\xe0":
            raise InputError("the book is an old xls file, or has a password: save it as plain xlsx or CSV")
        yield read_xlsx(file, sheet) if magic == b"PK\x03\x04" else read_text(file, encoding)


def _read_table(table: Any) -> Sheet:
    names = list(table if isinstance(table, Mapping) else table.columns)
    columns = [_column(table[name]) for name in names]
    lengths = {len(column) for column in columns if isinstance(column, list | np.ndarray)}
    if len(lengths) > 1:
        listed = ", ".join(f"{n} {len(c)}" for n, c in zip(names, columns, strict=True) if np.ndim(c))
        raise InputError(f"the columns must have one length, but have: {listed}")
    count, size = max(lengths, default=1), chunk_rows(len(names))
    columns = [column if isinstance(column, list | np.ndarray) else [column] * count for column in columns]
    chunks = (
        Chunk(range(first, min(first + size, count)), [column[first : first + size] for column in columns], {})
        for first in range(0, count, size)
    )
    return Sheet([str(name) for name in names], chunks)


def _column(values: Any) -> Any:
    """A numeric array, a list, or one value for every row."""
    if isinstance(values, str) or not hasattr(values, "__len__"):
        return values
    if isinstance(values, list | tuple):
        return list(values)
    array = values.get() if hasattr(values, "__cuda_array_interface__") else np.asarray(values)
    if array.dtype.kind in "fiu" and array.ndim == 1:
        return array
    return values.to_list() if hasattr(values, "to_list") else list(array) if array.ndim else array.item()
