"""Reads the cells of a chunk column by column, and keeps the first reason for each bad row."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from itertools import repeat
from typing import Any

import numpy as np

from ...api import guards
from ...markets.fixings import Closes
from ...support import checks
from ...support.checks import Array
from ..columns.header import Terms
from ..columns.names import normalise
from ..formats.plain import Cells
from ..formats.sheet import Chunk, is_blank
from ..notes import Notes
from .dates import Moment
from .numbers import CellError, Marks, NotAvailableError, clean, fraction_signs, parse_column


@dataclass(frozen=True)
class Conventions:
    """What the flags and the survey of the whole book have settled."""

    terms: Terms
    marks: dict[str, Marks]
    ambiguous_from: dict[str, float]  # the size from which a bare number in a column could be a percentage
    valuation: Moment | None
    date_order: str | None
    day_count: str
    notes: Notes
    further_marks: dict[str, Marks] = field(default_factory=dict)
    kept: frozenset[str] = frozenset()  # the format's columns that the user passes through
    closes_of: Callable[[str], Closes] | None = None  # by an asset's name
    # Whether every row's start, as_of and calendar are read; and whether each row's state today is wanted.
    reads_pasts: bool = False
    lifecycle: bool = False
    # For a book that is valued on a later day than it was written for: the years that its times and tenors have lost,
    # and the day from which the cash that each trade has paid is wanted.
    elapsed: float = 0.0
    cash_since: date | None = None


class CellReader:
    def __init__(self, chunk: Chunk, conventions: Conventions) -> None:
        self._chunk, self.conventions, self._terms = chunk, conventions, conventions.terms
        self.count = len(chunk.rows)
        self.all = np.ones(self.count, dtype=bool)
        self._parsed: dict[str, tuple[Array, dict[int, CellError]]] = {}
        self.faults = dict(chunk.faults)

    def sound(self) -> Array:
        sound = self.all.copy()
        sound[list(self.faults)] = False
        return sound

    def cells(self, name: str) -> Sequence[Any] | None:
        number = self._terms.index.get(name, self._terms.further.get(name))
        return None if number is None else self._chunk.columns[number]

    def fault(self, position: int, name: str | None, remedy: object) -> None:
        if position not in self.faults:
            self.faults[position] = f"{self.place(position, name)}: {remedy}"

    def reject(self, where: Array, name: str, remedy: str) -> None:
        for position in np.flatnonzero(where).tolist():
            self.fault(position, name, remedy)

    def doubt(self, where: Array, name: str | None, reason: str) -> None:
        """One note for the book, on the first such row that is priced."""
        if where.any() and (where := where & self.sound()).any():
            message = f"{self.place(int(where.argmax()), name)}: {reason}. Other rows may be alike"
            self.conventions.notes.doubt(message, topic=reason)

    def each_distinct(self, name: str, read: Callable[[Any], float], needed: Array) -> Array:
        """Applies `read` once to each distinct cell; NaN where it raises."""
        cells = self.cells(name)
        if cells is None:
            return np.full(self.count, np.nan)
        if isinstance(cells, Cells) and (same := cells.same_throughout()) is not None:
            with suppress(CellError):
                return np.full(self.count, read(same), dtype=np.float64)
        try:
            texts, distinct = cells, set(cells)
        except TypeError:
            texts = list(map(str, cells))
            distinct = set(texts)
        values, errors = {}, {}
        for cell in distinct:
            try:
                values[cell] = read(cell)
            except CellError as error:
                values[cell], errors[cell] = np.nan, error
        for position in range(self.count if errors else 0):
            fault = errors.get(texts[position])
            if fault and (needed[position] or not isinstance(fault, NotAvailableError)):
                self.fault(position, name, fault)
        return np.fromiter(map(values.get, texts, repeat(np.nan)), np.float64, self.count)

    def word(self, name: str, meanings: dict[str, int], remedy: str) -> Array:
        def read(cell: Any) -> float:
            if not (text := clean(cell)):
                return np.nan
            if normalise(text) not in meanings:
                raise CellError(remedy)
            return meanings[normalise(text)]

        return self.each_distinct(name, read, self.all)

    def parsed(self, name: str) -> tuple[Array, dict[int, CellError]]:
        """NaN where a cell is empty or unreadable, and why each of the latter is. No row fails yet."""
        if name not in self._parsed:
            if (cells := self.cells(name)) is None:
                self._parsed[name] = np.full(self.count, np.nan), {}
            else:
                self._parsed[name] = parse_column(cells, self.conventions.marks[name], self._terms.units[name].places)
        return self._parsed[name]

    def raw(self, name: str) -> Array:
        """NaN where a cell is empty or unreadable. The row fails for the latter, unless the cell says N/A."""
        values, errors = self.parsed(name)
        for position, error in errors.items():
            if not isinstance(error, NotAvailableError):
                self.fault(position, name, error)
        return values

    def number(self, name: str, field: str, used: Array, required: Array | bool = True) -> Array:
        """Checked values in the rows that use the column, and 0 elsewhere."""
        if self.cells(name) is None:
            self.reject(used & required, name, "this row needs it")
            return np.zeros(self.count)
        values = self.raw(name)
        for position, error in self.parsed(name)[1].items():
            if used[position]:
                self.fault(position, name, error)
        given = used & ~np.isnan(values)
        self.reject(used & ~given & required, name, "this row needs it")
        rule = checks.RULES[field]
        self.reject(given & ~rule.holds(values), name, rule.remedy)
        if name in self.conventions.ambiguous_from:
            self._reject_bare_percentages(name, field, np.where(given, values, 0))
        return np.where(given, values, 0)

    def in_fractions(self, name: str) -> Array:
        """Where a cell, or its column, is in percent or basis points."""
        if (cells := self.cells(name)) is None:
            return ~self.all
        return self.all if self._terms.units[name].places else fraction_signs(cells)

    def _reject_bare_percentages(self, name: str, field: str, values: Array) -> None:
        large = (np.abs(values) >= self.conventions.ambiguous_from[name]) & (values != 0)
        for position in np.flatnonzero(large & ~self.in_fractions(name)).tolist() if large.any() else ():
            size = values[position]
            alone = abs(size) >= guards.SUSPECT[field]
            why = "it is ambiguous" if alone else "it is ambiguous, as other cells of the column are bare percentages"
            self.fault(position, name, f"{why}; write {size:g}% or {size / 100:g}, or {100 * size:g}% if that is meant")

    def place(self, position: int, name: str | None) -> str:
        if name is None:
            return f"row {self._chunk.rows[position]}"
        cells = self.cells(name)
        text = "" if cells is None or is_blank(cells[position]) else str(cells[position]).strip()
        found = "is not in the book" if cells is None else f"is {text[:40]!r}" if text else "is empty"
        return f"row {self._chunk.rows[position]}, column {name} {found}"
