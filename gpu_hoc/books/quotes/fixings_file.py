"""A file of closes: long, as date, asset and close; or wide, with one column an asset."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...markets.fixings import Closes, no_closes
from ...support.checks import Array
from ...support.errors import InputError
from ..cells.dates import parse_moment, shown_order
from ..cells.numbers import CellError, Marks, NotAvailableError, parse_column
from ..cells.reader import Conventions
from ..columns.header import Fit, Format
from ..columns.names import normalise
from ..columns.survey import NumberColumn, marks_of
from ..formats.sheet import Sheet, is_blank
from .market_lines import asset_key

_COLUMNS = {
    "date": "(fixing|trade|observation)?dates?|day|timestamp|datetime",
    "asset": "asset1?|ticker|underlying|symbol|name",
    "close": "close|closing(price|level)?|(close)?price|fixing|last|pxlast|level|value",
}
_UNNAMED = re.compile(r"(unnamed\d*|column\d+|indexlevel0)?")


def _named(cells: Sequence[Any]) -> dict[str, int]:
    """The first column of each name. The format's own name comes before another."""
    keys = [normalise(cell) if isinstance(cell, str) else "" for cell in cells]
    found = {
        name: [n for n, key in enumerate(keys) if re.fullmatch(pattern, key)] for name, pattern in _COLUMNS.items()
    }
    return {name: keys.index(name) if name in keys else own[0] for name, own in found.items() if own}


class FixingsFormat(Format):
    noun = "fixings file"

    def fit(self, cells: Sequence[Any]) -> Fit:
        filled = sum(not is_blank(cell) for cell in cells)
        if not self.lacks(cells) and filled > 1:
            return Fit(True, True, 3)
        # A frame that was saved with its dates as the index has no name over them.
        has_an_index = filled > 0 and is_blank(cells[0]) and not any(is_blank(cell) for cell in cells[1:])
        return Fit(False, has_an_index, 3 * has_an_index)

    def lacks(self, cells: Sequence[Any]) -> list[str]:
        return [] if "date" in _named(cells[:20]) else ["date"]

    def family(self, name: str) -> str | None:
        return "expiry" if _named([name]).get("date") == 0 else "spot"


class Fixings:
    def __init__(self, closes: Mapping[str, Closes | InputError]) -> None:
        """A column that cannot be read fails only what needs it."""
        self._closes = closes

    def of(self, name: Any) -> Closes:
        if isinstance(own := self._closes.get(asset_key(name)), InputError):
            raise own
        return own or no_closes(str(name).strip())


def read_fixings(sheet: Sheet, conventions: Conventions, decimal: str | None) -> Fixings:
    index = _named(sheet.header)
    if "date" not in index and not _UNNAMED.fullmatch(normalise(sheet.header[0])):
        raise InputError(f"the fixings file has no column date; its header is {', '.join(sheet.header)[:300]}")
    dated, is_long = index.get("date", 0), "asset" in index and "close" in index
    others = (n for n, name in enumerate(sheet.header) if n != dated and not _UNNAMED.fullmatch(normalise(name)))
    priced, chunks = [index["close"]] if is_long else list(others), list(sheet.chunks())
    for chunk in chunks:
        for fault in chunk.faults.values():
            raise InputError(f"the fixings file's {fault}")

    def column(number: int) -> list[Any]:
        return [cell for chunk in chunks for cell in chunk.columns[number]]

    rows = [row for chunk in chunks for row in chunk.rows]
    days = _days(column(dated), rows, conventions.date_order)
    shown = NumberColumn()
    for chunk in chunks if not decimal else ():
        for number in priced:
            shown.add(chunk.columns[number], "spot", False)
    marks = Marks(decimal) if decimal else marks_of(shown.votes, Counter(shown.votes), sheet.points_by_default)

    def values(number: int) -> Array:
        parts, first = [np.zeros(0)], 0
        for chunk in chunks:
            found, faults = parse_column(chunk.columns[number], marks)
            for position, error in faults.items():
                if days[first + position] and not isinstance(error, NotAvailableError):
                    place = f"row {chunk.rows[position]}, column {sheet.header[number]}"
                    raise InputError(
                        f"the fixings file's {place} is {str(chunk.columns[number][position])[:40]!r}: {error}"
                    )
            parts.append(found)
            first += len(found)
        every = np.where(days > 0, np.concatenate(parts), np.nan)
        if (every <= 0).any():
            row = rows[int(np.argmax(every <= 0))]
            conventions.notes.doubt(
                f"the fixings file's row {row} has a close of 0 or less, read as none", topic="close"
            )
        return every

    if is_long:
        return Fixings(_by_asset(column(index["asset"]), days, values(priced[0])))
    names = [sheet.header[number].strip() for number in priced]
    for key, count in Counter(map(asset_key, names)).items():
        if count > 1:
            raise InputError(f"the fixings file has {count} columns for {key!r}: remove all but one")
    closes: dict[str, Closes | InputError] = {}
    for name, number in zip(names, priced, strict=True):
        try:
            closes[asset_key(name)] = Closes.of(name, days, values(number))
        except InputError as error:
            closes[asset_key(name)] = error
    return Fixings(closes)


def _days(cells: list[Any], rows: list[int], order: str | None) -> Array:
    """Ordinals; 0 for a comment, a total or a repeated header."""
    distinct = dict.fromkeys(cells, 0)
    shown = {shown_order(cell) for cell in distinct if isinstance(cell, str)} - {None}
    order = order or (shown.pop() if len(shown) == 1 else None)
    for cell in distinct:
        if is_blank(cell) or not re.search(r"\d", text := str(cell).strip()) or text.startswith(("#", "//")):
            continue
        try:
            moment = parse_moment(cell, order)
        except CellError as error:
            raise InputError(
                f"the fixings file's row {rows[cells.index(cell)]} has the date {text[:40]!r}: {error}"
            ) from None
        distinct[cell] = moment.day.toordinal() if moment else 0
    return np.fromiter(map(distinct.__getitem__, cells), int, len(cells))


def _by_asset(cells: list[Any], days: Array, values: Array) -> dict[str, Closes]:
    numbers = dict[str, int]()
    codes = {cell: numbers.setdefault(asset_key(cell), len(numbers)) for cell in dict.fromkeys(cells)}
    names = {number: str(cell).strip() for cell, number in codes.items()}
    assets = np.fromiter(map(codes.__getitem__, cells), int, len(cells))
    groups = np.split(np.argsort(assets, kind="stable"), np.cumsum(np.bincount(assets, minlength=len(numbers))))
    return {key: Closes.of(names[n], days[groups[n]], values[groups[n]]) for key, n in numbers.items() if key}
