"""What every reader of a book produces."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from . import limits


@dataclass(frozen=True)
class Chunk:
    rows: Sequence[int]  # as the user would count them: lines of a file, positions in a table
    columns: list[Sequence[Any]]
    faults: dict[int, str]  # by position in the chunk
    lines: Sequence[str] | None = None  # the rows as text, if that is just their cells joined by commas


@dataclass(frozen=True)
class Sheet:
    header: list[str]
    chunks: Iterator[Chunk]
    # Whether 1.234 has a decimal point unless the book shows otherwise. Not so between semicolons or tabs.
    points_by_default: bool = True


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
