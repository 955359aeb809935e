"""A first pass over a book. It decides what each column means from all of its cells, before any is priced."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, compress
from typing import Any

import numpy as np

from ...api import guards
from ...markets.calendars import is_period
from ..cells.dates import shown_order
from ..cells.numbers import (
    CellError,
    Marks,
    all_at_once,
    as_array,
    fraction_signs,
    parse_column,
    parse_number,
    shown_mark,
)
from ..cells.units import family_of, read_tenor
from ..formats import plain
from ..formats.sheet import Chunk, Sheet, is_blank, parts_of
from ..notes import Notes
from .header import Terms
from .kinds import ASSETS, NOTE_FLAGS, TIMES, column_of, rows_reading
from .layout import possible_results
from .names import NUMERIC, looks_like_term, normalise
from .remarks import find_remarks, with_units_row

# A mark wins with this share of the cells that show one. A few strays do not outvote it; they fail one by one.
_MAJORITY = 0.8
# From these sizes on, a fraction is unusual enough to side with any percentages in its column.
_UNUSUAL = {"vol": 1.5, "rate": 0.2, "dividend": 0.2}
_EARLY = {"american", "amer", "am", "bermudan", "berm"}
_STYLES = _EARLY | {"european", "euro", "eu", "a", "e", ""}
_OUR_REASON = re.compile(r"row \d+[,: ]")


@dataclass
class NumberColumn:
    """What the cells of one numeric column show."""

    votes: Counter[str] = field(default_factory=Counter)  # for each decimal mark
    characters: set[str] = field(default_factory=set)  # the marks that occur at all
    only_numbers: bool = True  # bare ones, and empty cells
    # Of the values that are not zero: with a % or bp, without one, and those of the latter that are large.
    signed: int = 0
    bare: int = 0
    unusual: int = 0
    suspect: int = 0

    def add(self, cells: Sequence[Any], family: str, in_fractions: bool) -> None:
        votes = {} if as_array(cells) is not None else plain.count_marks(cells)
        if votes is None:
            votes = Counter[str]()
            for cell, count in Counter(cell for cell in cells if isinstance(cell, str)).items():
                votes[shown_mark(cell) or ""] += count
            self.only_numbers = self.only_numbers and not parse_column(cells, Marks(None))[1]
        self.votes.update({mark: votes.get(mark, 0) for mark in ".,"})
        if as_array(cells) is None:
            text = (
                cells.text
                if isinstance(cells, plain.Cells)
                else "".join(c for c in cells if isinstance(c, str)).encode("utf-8", "replace")
            )
            self.characters.update(mark for mark in ".," if mark.encode() in text)
        signs = fraction_signs(cells)
        self.only_numbers = self.only_numbers and not signs.any()
        if in_fractions and family in guards.SUSPECT:
            sizes = np.abs(_either_mark(cells))
            bare = sizes[~signs & (sizes > 0)]
            self.signed, self.bare = self.signed + int(signs.sum()), self.bare + len(bare)
            self.unusual += int((bare >= _UNUSUAL[family]).sum())
            self.suspect += int((bare >= guards.SUSPECT[family]).sum())

    def ambiguous_from(self, family: str) -> float:
        """The size from which a bare number in this column could be a percentage."""
        if not self.suspect:
            return guards.SUSPECT[family]
        return 0.0 if 2 * self.unusual > self.bare else _UNUSUAL[family]


class Survey:
    def __init__(self, sheet: Sheet, terms: Terms, keep: Collection[str], notes: Notes) -> None:
        self._sheet, chunks = sheet, sheet.chunks()
        first = next(chunks, None)
        self.terms, self.units_row = with_units_row(first, sheet.header, terms, notes) if first else (terms, None)
        self.numbers = {name: NumberColumn() for name in NUMERIC if name in terms.index}
        self.further = {name: NumberColumn() for name in terms.further}
        self.most_dates = 0  # of any note
        self.has_schedules = False
        schedules = (kind.vocabulary.schedules for kind in terms.products.values())
        self._times = {*TIMES, *(column_of(term) for each in schedules for term in each)}
        self._orders: set[str | None] = set()
        self._start_orders: set[str | None] = set()
        self.has_tenors = False
        self._earlier = possible_results(sheet.header)
        self.is_output = bool(self._earlier)  # whether price, error and status hold results of ours

        passed = {normalise(name) for name in keep}
        unread = [n for n, name in enumerate(sheet.header) if n not in terms.index.values()]
        unread = [n for n in unread if normalise(sheet.header[n]) not in passed]
        self._unread_terms = {n: False for n in unread if looks_like_term(sheet.header[n])}  # whether each is filled
        self._styles: dict[int, set[str]] = {} if "exercise" in terms.index else {n: set() for n in unread}
        self._remarks: list[int] = []  # the first few rows
        self._remark_count = 0
        for chunk in chain([first] if first else [], chunks):
            self._add(chunk)
        self._report(notes)

    @property
    def date_order(self) -> str | None:
        shown = self._orders - {None} or self._start_orders - {None}
        return shown.pop() if len(shown) == 1 else None

    def marks(self, name: str, points_by_default: bool) -> Marks:
        columns = self.further | self.numbers
        book = sum((column.votes for column in columns.values()), Counter[str]())
        return marks_of(columns[name].votes, book, points_by_default)

    def is_readable(self, name: str, marks: Marks) -> bool:
        """Whether every cell of a column is empty, or a bare number that these marks can read."""
        column = self.numbers[name]
        if not column.only_numbers or marks.disputed:
            return False
        if marks.decimal:
            return column.votes.total() == column.votes[marks.decimal]
        return column.characters <= ({"."} if marks.plain else set())

    def remarks(self, chunk: Chunk) -> list[int]:
        """The positions of the rows that are not contracts."""
        if not self._remark_count and self.units_row is None:
            return []
        return find_remarks(chunk, self._sheet.header, self.terms, self.units_row)

    def _add(self, chunk: Chunk) -> None:
        columns, index = chunk.columns, self.terms.index
        if remarks := find_remarks(chunk, self._sheet.header, self.terms, self.units_row):
            rows = [chunk.rows[position] for position in remarks if chunk.rows[position] != self.units_row]
            self._remarks, self._remark_count = (self._remarks + rows)[:5], self._remark_count + len(rows)
            for name, column in self.numbers.items():
                column.only_numbers &= all(is_blank(columns[index[name]][position]) for position in remarks)
        # The cells of an overlong row lie in the wrong columns, so they say nothing either.
        if left_out := {*remarks, *chunk.faults}:
            columns = [[cell for position, cell in enumerate(cells) if position not in left_out] for cells in columns]
        for name, column in self.numbers.items():
            column.add(columns[index[name]], family_of(name), not self.terms.units[name].places)
            column.only_numbers &= not chunk.faults
        for name in ("expiry", "maturity"):
            if name in index and not (name == "maturity" and self.numbers[name].only_numbers):
                texts = [cell for cell in _distinct(columns[index[name]]) if isinstance(cell, str)]
                self._orders.update(map(shown_order, texts))
                self.has_tenors = self.has_tenors or any(read_tenor(text, 365) for text in texts)
        for name in self.terms.further.keys() & {"start", "as_of"}:
            cells = _distinct(columns[self.terms.further[name]])
            self._start_orders.update(shown_order(cell) for cell in cells if isinstance(cell, str))
        unread = self._add_further(columns)
        for number, filled in self._unread_terms.items():
            self._unread_terms[number] = filled or not all(map(is_blank, unread.get(number, columns[number])))
        for number in list(self._styles):
            self._add_styles(number, columns[number])
        self.is_output = self.is_output and _are_results(**{name: columns[n] for name, n in self._earlier.items()})

    def _add_further(self, columns: list[Sequence[Any]]) -> dict[int, Iterator[Any]]:
        """Returns the cells of those columns in the rows that do not read them."""
        index, further, unread = self.terms.index, self.terms.further, dict[int, Iterator[Any]]()
        if not (names := further.keys() - {*ASSETS, *self.terms.near_misses}):
            return unread
        styles, counts = (columns[index[name]] if name in index else None for name in ("exercise", "exercise_count"))
        for name, reads in rows_reading(names, columns[index["kind"]], styles, counts, self.terms.products).items():
            cells = columns[further[name]]
            unread[further[name]] = compress(cells, ~reads)
            lists = list(map(parts_of, compress(cells, reads))) if reads.any() and name not in NOTE_FLAGS else []
            parts = list(_distinct([part for each in lists for part in each if isinstance(part, str)]))
            if parts:
                self.further[name].add(parts, name, False)
            if name in self._times:
                self._orders.update(map(shown_order, parts))
            if name == "times":
                self.most_dates = max([self.most_dates, *map(len, lists)])
                self.has_schedules = self.has_schedules or any(map(is_period, parts))
        return unread

    def _add_styles(self, number: int, cells: Sequence[Any]) -> None:
        for cell in _distinct(cells):
            word = "" if is_blank(cell) else normalise(cell)
            if word not in _STYLES:
                del self._styles[number]
                return
            self._styles[number].add(word)

    def _report(self, notes: Notes) -> None:
        header = self._sheet.header
        if self._remarks:
            rows = ", ".join(map(str, self._remarks)) + ", …" * (self._remark_count > len(self._remarks))
            notes.tell(f"comments, totals and headings are not contracts, and get no price or status: row {rows}")
        unread = [f"{header[n]!r}" for n, filled in self._unread_terms.items() if filled]
        unread += [
            f"{header[n]!r} (exercise styles)"
            for n, words in self._styles.items()
            if words & _EARLY or words >= {"a", "e"}
        ]
        if unread:
            notes.doubt(
                f"the prices ignore column {', '.join(unread)}, which looks like a term of the contract: "
                "give it the format's name if it has one, or pass it through with --keep (keep= in Python)"
            )
        money = {name: unit.name for name, unit in self.terms.units.items() if unit.measure == "money"}
        if len(set(money.values())) > 1:
            listed = ", ".join(f"{name} in {currency}" for name, currency in money.items())
            notes.doubt(f"the book has {listed}, and no currency is converted")
        for name, column in self.numbers.items():
            if column.signed and column.unusual and not column.suspect:
                notes.doubt(
                    f"column {name} has percentages, and also bare numbers of {_UNUSUAL[family_of(name)]:g} or "
                    "more, which are read as fractions: 0.5 is 50%"
                )


def marks_of(own: Counter[str], book: Counter[str], points_by_default: bool) -> Marks:
    """A column's own votes decide its decimal mark, and failing them the whole file's."""
    if own.total() > 1 and (mark := _winner(own)):
        return Marks(mark)
    mark = _winner(book)
    return Marks(mark, points_by_default and not book[","], disputed=bool(mark and own.total() > own[mark]))


def _winner(votes: Counter[str]) -> str | None:
    return next((mark for mark, count in votes.items() if count > _MAJORITY * votes.total()), None)


def _distinct(cells: Sequence[Any]) -> Iterator[Any]:
    try:
        return iter(dict.fromkeys(cells))
    except TypeError:
        return iter(cells)


def _either_mark(cells: Sequence[Any]) -> Any:
    """A rate or a volatility has no thousands, so any mark in it is a decimal one."""
    values = all_at_once(cells, Marks("."))
    if values is None:
        values = np.fmin(*(np.abs(parse_column(cells, Marks(mark))[0]) for mark in ".,"))
    return values


def _are_results(price: Sequence[Any], error: Sequence[Any], status: Sequence[Any]) -> bool:
    """Whether these cells could all have been written by a pricing run, and a row added since."""
    for value, estimate, verdict in zip(price, error, status, strict=True):
        if isinstance(verdict, str) and verdict.strip().lower() == "ok":
            if not (_is_number(value) and _is_number(estimate)):
                return False
        elif not (is_blank(value) and is_blank(estimate) and (is_blank(verdict) or _OUR_REASON.match(str(verdict)))):
            return False
    return True


def _is_number(cell: Any) -> bool:
    try:
        return not np.isnan(float(cell))
    except (TypeError, ValueError):
        try:
            return not np.isnan(parse_number(cell, Marks(",")))
        except CellError:
            return False
