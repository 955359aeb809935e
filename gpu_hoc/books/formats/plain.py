"""The compiled fast paths for plain CSV, in plain.cpp. Each returns None where its caller must do the work."""

import ctypes
import functools
from collections.abc import Sequence
from ctypes import c_bool, c_char, c_char_p, c_int, c_longlong, c_void_p
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ...support.checks import Array
from ...support.compiled import load_library
from .sheet import LazyCells

_SIGNATURES = {
    "hoc_transpose": (c_bool, c_char_p, c_longlong, c_char, c_int, c_void_p, c_void_p),
    "hoc_read_numbers": (c_bool, c_char_p, c_longlong, c_char, c_void_p),
    "hoc_count_marks": (c_bool, c_char_p, c_longlong, c_void_p),
    "hoc_write_numbers": (c_longlong, c_void_p, c_longlong, c_void_p),
}


@functools.cache
def library() -> ctypes.CDLL | None:
    return load_library(Path(__file__).with_name("_plain"), _SIGNATURES)


class Cells(LazyCells):
    """A column's cells, or a chunk's lines, as the text in which they came."""

    def __init__(self, text: bytes, count: int) -> None:
        super().__init__(count)
        self.text = text  # UTF-8, with a newline after each cell

    def _unpack(self) -> list[str]:
        return self.text[:-1].decode("utf-8", "surrogatepass").split("\n")

    def same_throughout(self) -> str | None:
        first = self.text[: self.text.find(b"\n") + 1]
        return first[:-1].decode("utf-8", "surrogatepass") if self.text == first * len(self) else None


def split_columns(lines: Cells, delimiter: str, width: int) -> list[Sequence[Any]] | None:
    """For lines without quotes. None unless each has `width` cells, and something in them."""
    if (compiled := library()) is None:
        return None
    text = lines.text
    out, ends = np.empty(len(text), np.uint8), np.zeros(width + 1, np.int64)
    if not compiled.hoc_transpose(text, len(text), delimiter.encode(), width, out.ctypes.data, ends[1:].ctypes.data):
        return None
    return [Cells(out[start:end].tobytes(), len(lines)) for start, end in pairwise(ends.tolist())]


def count_marks(cells: Sequence[Any]) -> dict[str, int] | None:
    """How many cells show each decimal mark. None unless all are digits with at most a sign, a mark and a %."""
    if not isinstance(cells, Cells) or (compiled := library()) is None:
        return None
    votes = np.zeros(2, np.int64)
    if not compiled.hoc_count_marks(cells.text, len(cells), votes.ctypes.data):
        return None
    return dict(zip(".,", votes.tolist(), strict=True))


def read_numbers(cells: Sequence[Any], mark: str) -> Array | None:
    """NaN for an empty cell. None unless the others are bare numbers or percentages."""
    if not isinstance(cells, Cells) or (compiled := library()) is None:
        return None
    values = np.empty(len(cells))
    return values if compiled.hoc_read_numbers(cells.text, len(cells), mark.encode(), values.ctypes.data) else None


def write_numbers(column: Array) -> list[str] | None:
    """As repr() writes them, and empty for NaN."""
    if (compiled := library()) is None:
        return None
    values, out = np.ascontiguousarray(column, np.float64), np.empty(32 * len(column), np.uint8)
    size = compiled.hoc_write_numbers(values.ctypes.data, len(values), out.ctypes.data)
    return out[:size].tobytes().decode().split("\n")[:-1]
