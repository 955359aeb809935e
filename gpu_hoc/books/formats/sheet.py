"""What every reader of a book produces."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from ...support.checks import Array
from ...support.errors import InputError
from .. import limits


class Percent(float):
    """A workbook's number that is formatted as a percentage."""


class Uncalculated(str):
    """The text of a workbook's formula that has no value."""


class LazyCells(Sequence[Any]):
    """A column whose cells become Python objects only if they are looked at."""

    def __init__(self, count: int) -> None:
        self._count = count

    def _unpack(self) -> list[Any]:
        raise NotImplementedError

    @functools.cached_property
    def _cells(self) -> list[Any]:
        return self._unpack()

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Any]:
        return iter(self._cells)

    def __getitem__(self, index: Any) -> Any:
        return self._cells[index]


class Typed(LazyCells):
    """A column of an Arrow table, which keeps its type on the way to Parquet."""

    def __init__(self, array: Any) -> None:
        super().__init__(len(array))
        self.array = array

    def _unpack(self) -> list[Any]:
        return self.array.to_pylist()

    def numbers(self) -> Array | None:
        """NaN for a null. None unless the type is numeric."""
        if not str(self.array.type).startswith(("double", "float", "int", "uint")) or "interval" in str(
            self.array.type
        ):
            return None
        return np.array(self.array.to_numpy(zero_copy_only=False), dtype=np.float64)


@dataclass(frozen=True)
class Chunk:
    rows: Sequence[int]  # as the user would count them: lines of a file, positions in a table
    columns: list[Sequence[Any]]
    faults: dict[int, str]  # by position in the chunk
    lines: Sequence[str] | None = None  # the rows as text, if that is just their cells joined by commas


@dataclass(frozen=True)
class Worksheet:
    """Where in a workbook a book lies."""

    file: IO[bytes]
    part: str  # the sheet's name in the zip archive
    header_row: int
    has_tables: bool


@dataclass(frozen=True)
class Sheet:
    header: list[str]
    chunks: Callable[[], Iterator[Chunk]]  # each call starts again from the first row
    # Whether 1.234 has a decimal point unless the book shows otherwise. Not so between semicolons or tabs.
    points_by_default: bool = True
    title: Sequence[str] = ()  # the lines of text above the header
    worksheet: Worksheet | None = None
    types: Sequence[Any] | None = None  # each column's Arrow type or NumPy dtype, or None where it has neither
    close: Callable[[], object] = int  # its file, which Windows would not let anyone replace while it is open


TEXT_RESULTS = ("status", "state", "next_date")  # every other result is a number


def is_blank(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    return cell is None or str(cell) in ("nan", "<NA>", "NaT")


def parts_of(cell: Any) -> list[Any]:
    """The entries of a list; none for an empty cell. A table's cell may itself be a list."""
    if isinstance(cell, list | tuple | np.ndarray):
        return list(cell)
    if is_blank(cell):
        return []
    return cell.split("|") if type(cell) is str else [cell]


def chunk_rows(width: int) -> int:
    return min(limits.CHUNK_CELLS // max(width, 1), 16_384)


def gather(numbers: list[int], rows: list[list[Any]], width: int) -> Chunk:
    """Turns rows into columns. Short rows are padded; a long one is a fault, and keeps its cells."""
    faults = {}
    for position in [p for p, row in enumerate(rows) if len(row) != width]:
        row = rows[position]
        if any(str(cell).strip() for cell in row[width:]):
            faults[position] = (
                f"row {numbers[position]} has {len(row)} cells, but the header has {width}: "
                "quote any cell that holds the separator, or name the extra columns"
            )
            row[width - 1] = ", ".join(map(str, row[width - 1 :]))
        rows[position] = row[:width] + [""] * (width - len(row))
    return Chunk(numbers, list(zip(*rows, strict=True)), faults)


def check_cells(number: int, cells: Iterable[Any]) -> None:
    for column, cell in enumerate(cells, 1):
        if isinstance(cell, str) and len(cell) > limits.MAX_CELL:
            raise InputError(
                f"row {number}, column {column} holds {len(cell):,} characters, "
                f"and a cell may hold {limits.MAX_CELL:,}: shorten it"
            )
