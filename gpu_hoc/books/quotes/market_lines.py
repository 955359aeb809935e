"""The lines of a market file, as numbers and names. A line that cannot be read keeps its reason."""

import functools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...api import guards
from ...markets.calendars import DAYS_A_YEAR
from ...support import checks
from ...support.errors import InputError
from ..cells.dates import PastDateError, shown_order
from ..cells.numbers import CellError, Marks, has_fraction_sign, parse_number
from ..cells.reader import Conventions
from ..cells.times_and_flags import read_time
from ..cells.units import PLAIN, YEARS, Unit, read_unit, years_in
from ..columns.header import Fit, Format
from ..columns.names import normalise, own_unit
from ..columns.survey import NumberColumn, marks_of
from ..formats.sheet import Sheet, is_blank

_COLUMNS = {
    "field": "field|datatype|type",
    "asset": "asset1?|ticker|underlying|symbol",
    "other": "other(asset)?|asset2",
    "time": "time|tenor|maturity|expiry|(expiry|ex)?date",
    "strike": "strike(price)?",
    "value": "value|quote",
}
_FIELDS = {
    "spot": "spot(price)?",
    "vol": "(implied)?vol(atility)?",
    "rate": "(zero|interest)?rate",
    "dividend": "div(idend)?(yield)?",
    "correlation": "corr(elation)?",
    "cash_dividend": "cashdiv(idend)?s?",
    "proportional_dividend": "prop(ortional)?div(idend)?s?",
    "foreign_rate": "foreignrate",
    "fx_vol": "fxvol(atility)?",
    "fx_correlation": "fxcorr(elation)?",
    "discount_factor": "discountfactor|df",
    "currency": "currency|ccy",
    "funding_spread": "fundingspread",
}
DIVIDENDS, QUANTO = ("cash_dividend", "proportional_dividend"), ("foreign_rate", "fx_vol", "fx_correlation")
# For each field, the columns that it needs beside its value, and those that it may have.
_USES = {
    **dict.fromkeys(("spot", *QUANTO), (("asset",), ())),
    **dict.fromkeys(DIVIDENDS, (("asset", "time"), ())),
    "correlation": (("asset", "other"), ()),
    "rate": ((), ("asset", "time")),
    "discount_factor": (("time",), ("asset",)),
    "currency": (("asset", "other"), ()),
    "funding_spread": (("asset",), ("time",)),
    "dividend": (("asset",), ("time",)),
    "vol": (("asset",), ("time", "strike")),
}
_SIZED_LIKE = {"vol": "vol", "fx_vol": "vol", "rate": "rate", "foreign_rate": "rate", "dividend": "dividend"}
_SIZED_LIKE["funding_spread"] = "rate"
_LARGEST_DISCOUNT_FACTOR = 2.0
_CHECKED_AS = {"funding_spread": "rate", "discount_factor": "strikes"}


class Line(NamedTuple):
    row: int
    field: str  # "" if it is not known
    asset: str  # as its key, like the next
    other: str
    time: float | None = None
    strike: float | None = None
    value: float = np.nan
    fault: str = ""
    source: str = "the market file"
    is_relative: bool = False  # whether the strike is a share of the spot
    side: str = ""  # of a quote from an option chain: call, put or either
    has_expired: bool = False  # which is then its fault


class Row(NamedTuple):
    number: int
    cells: dict[str, Any]
    fault: str | None = None


class Rows(NamedTuple):
    rows: list[Row]
    time_unit: Unit
    is_saved: bool = False  # whether they come from a curve, a matrix or a chain


def asset_key(cell: Any) -> str:
    """Case and spacing do not matter, and a workbook's 7203.0 is 7203."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = "" if is_blank(cell) else unicodedata.normalize("NFKC", str(cell))
    return " ".join(re.sub(r'^=(?=")|["\u200b-\u200f\ufeff]', "", text).split()).removeprefix("'").casefold()


@functools.lru_cache(1024)
def _column(name: Any) -> tuple[str | None, Unit]:
    bracket = re.fullmatch(r"(.*?)[(\[](.*)[)\]]\s*", str(name))
    words, unit = (bracket[1], read_unit(bracket[2])) if bracket else (str(name), own_unit(str(name)))
    return _match(words, _COLUMNS) if unit else None, unit or PLAIN


def _match(text: Any, patterns: dict[str, str]) -> str | None:
    return next((name for name, pattern in patterns.items() if re.fullmatch(pattern, normalise(text))), None)


class MarketFormat(Format):
    noun = "market file"

    def fit(self, cells: Sequence[Any]) -> Fit:
        named = self._named(cells)
        return Fit(not self.lacks(cells), not self.lacks(cells), len(named) + (not self.lacks(cells)))

    def lacks(self, cells: Sequence[Any]) -> list[str]:
        return [name for name in ("field", "value") if name not in self._named(cells)]

    def family(self, name: str) -> str | None:
        column = _column(name)[0]
        return "maturity" if column == "time" else column

    @staticmethod
    def _named(cells: Sequence[Any]) -> set[str | None]:
        return {_column(cell)[0] for cell in cells[:200] if isinstance(cell, str) and len(cell) < 80} - {None}


def long_rows(sheet: Sheet) -> Rows:
    """Of a file with one quote a line."""
    index, time_unit = _find_columns(sheet.header)
    rows = [
        Row(row, {name: chunk.columns[number][position] for name, number in index.items()}, chunk.faults.get(position))
        for chunk in sheet.chunks()
        for position, row in enumerate(chunk.rows)
    ]
    return Rows([each for each in rows if not _is_remark(*each[:2])], time_unit)


class MarketLines:
    def __init__(self, rows: Rows, source: str, points: bool, conventions: Conventions, decimal: str | None) -> None:
        """`conventions` has the valuation date, the day count and any order of dates that the user gave.

        `source` names the file, and `points` says whether its decimal mark is a point by default.
        """
        (self._rows, self._time_unit, self._is_saved), self._source = rows, source
        self.names = {
            asset_key(cells.get(name)): str(cells.get(name)).strip()
            for _, cells, _ in self._rows[::-1]
            for name in ("other", "asset")
        }
        sound = [cells for _, cells, fault in self._rows if not fault]
        columns = {name: NumberColumn() for name in ("time", "strike", "value")}
        for name, column in columns.items():
            column.add([cells.get(name, "") for cells in sound], name, False)
        votes = sum((column.votes for column in columns.values()), Counter[str]())
        self._marks = {
            name: Marks(decimal) if decimal else marks_of(column.votes, votes, points)
            for name, column in columns.items()
        }
        self._ambiguous_from = {}
        for family in guards.SUSPECT:
            (column := NumberColumn()).add(
                [c["value"] for c in sound if _SIZED_LIKE.get(_match(c["field"], _FIELDS) or "") == family],
                family,
                True,
            )
            self._ambiguous_from[family] = column.ambiguous_from(family)
        shown = {shown_order(time) for cells in sound if isinstance(time := cells.get("time"), str)} - {None}
        self._conventions = replace(
            conventions, date_order=conventions.date_order or (shown.pop() if len(shown) == 1 else None)
        )

    def __iter__(self) -> Iterator[Line]:
        for row, cells, fault in self._rows:
            field, names = _match(cells["field"], _FIELDS) or "", map(asset_key, map(cells.get, ("asset", "other")))
            line = Line(row, field, next(names), next(names), source=self._source, side=cells.get("side", ""))
            try:
                if fault:
                    raise InputError(f"{self._source}'s {fault}")
                if (read := self._read(line, cells)) is not None:
                    yield read
            except InputError as error:
                yield line._replace(field="rate" if field == "discount_factor" else field, fault=str(error))

    def _read(self, line: Line, cells: dict[str, Any]) -> Line | None:
        def fault(name: str, remedy: object) -> InputError:
            found = "is empty" if is_blank(cells.get(name)) else f"is {str(cells[name]).strip()[:40]!r}"
            return InputError(f"{self._source}'s row {line.row}, column {name} {found}: {remedy}")

        if not line.field:
            raise fault("field", f"write one of {', '.join(_FIELDS)}")
        needed, optional = _USES[line.field]
        needed += ("value",) * (line.field != "currency")
        code = {"currency": "other", "rate": "asset", "discount_factor": "asset"}.get(line.field, "")
        if code and getattr(line, code) and not re.fullmatch("[a-z]{3}", getattr(line, code)):
            raise fault(
                code,
                "it must be a currency's code, such as USD" + "; for a quanto write foreign_rate" * (code == "asset"),
            )
        for name in ("asset", "other", "time", "strike", "value"):
            if is_blank(cells.get(name)) and name in needed:
                raise fault(name, f"{line.field} needs it")
            if not is_blank(cells.get(name)) and name not in (*needed, *optional):
                raise fault(name, f"{line.field} takes none")
        numbers: dict[str, Any] = {}
        for name in (name for name in ("time", "strike", "value") if not is_blank(cells.get(name))):
            try:
                numbers[name] = getattr(self, f"_{name}")(cells[name], line.field)
            except PastDateError as error:
                if self._is_saved and line.field == "vol":
                    self._conventions.notes.tell(f"{self._source} has quotes that have expired, which are left out")
                    return None
                if line.field not in DIVIDENDS:
                    field = "rate" if line.field == "discount_factor" else line.field
                    return line._replace(field=field, fault=str(fault(name, error)), has_expired=True)
                past = f"{self._source}'s row {line.row} has a dividend that is not after today, which is taken as paid"
                self._conventions.notes.doubt(past, topic="past dividend")
                return None
            except CellError as error:
                raise fault(name, error) from None
        if "strike" in numbers and "time" not in numbers:
            raise fault("time", "a quote with a strike needs it")
        if "strike" in numbers and numbers["time"] == 0:
            expired = f"{self._source}'s row {line.row} is a quote that expires today, and such quotes are left out"
            self._conventions.notes.tell(expired, topic="expired quote")
            return None
        if line.field == "rate" and not has_fraction_sign(cells["value"]):
            for doubt in guards.about_discount_factors(np.array(numbers["value"])):
                self._conventions.notes.doubt(f"{self._source}'s row {line.row}: {doubt}", topic="discount factors")
        if line.field == "discount_factor":
            if not numbers["value"] <= _LARGEST_DISCOUNT_FACTOR or (not numbers["time"] and numbers["value"] != 1):
                raise fault("value", "a discount factor is what 1 paid then is worth today")
            numbers |= {"field": "rate", "value": -math.log(numbers["value"]) / (numbers["time"] or 1)}
        return line._replace(**numbers, is_relative=has_fraction_sign(cells.get("strike")))

    def _time(self, cell: Any, field: str) -> float:
        unit = years_in(self._time_unit, DAYS_A_YEAR[self._conventions.day_count])
        time = read_time(cell, self._marks["time"], self._conventions, unit)
        if time < 0 or (time == 0 and field in DIVIDENDS):
            raise PastDateError("it must be after today")
        return time

    def _strike(self, cell: Any, field: str) -> float:
        if has_fraction_sign(cell) and not self._is_saved:
            raise CellError("give the strike in the spot's units, not as moneyness")
        return _checked(parse_number(cell, self._marks["strike"]), "strikes")

    def _value(self, cell: Any, field: str) -> float:
        value, signed = (
            _checked(parse_number(cell, self._marks["value"]), _CHECKED_AS.get(field, field)),
            has_fraction_sign(cell),
        )
        if field == "cash_dividend" and signed:
            raise CellError("it is a percentage; write proportional_dividend")
        if field in _SIZED_LIKE and not signed and value and abs(value) >= self._ambiguous_from[_SIZED_LIKE[field]]:
            raise CellError(
                f"it is ambiguous; write {value:g}% or {value / 100:g}, or {100 * value:g}% if that is meant"
            )
        return value


def _checked(value: float, field: str) -> float:
    if not checks.RULES[field].holds(np.array(value)):
        raise CellError(checks.RULES[field].remedy)
    return value


def _find_columns(header: Sequence[str]) -> tuple[dict[str, int], Unit]:
    """Where each column is, and the unit of the times. The format's own name comes before another."""
    index, units = {}, {}
    for name in _COLUMNS:
        rivals = [number for number, text in enumerate(header) if _column(text)[0] == name]
        rivals = [number for number in rivals if normalise(header[number]).startswith(name)] or rivals
        if len(rivals) > 1:
            listed = " and ".join(repr(header[number]) for number in rivals)
            raise InputError(f"the market file's columns {listed} could each be {name!r}: remove or rename one")
        if rivals:
            index[name], units[name] = rivals[0], _column(header[rivals[0]])[1]
            if units[name].places:
                raise InputError(
                    f"the market file's column {header[rivals[0]]!r} is in {units[name].name}: write that in cells"
                )
    if missing := MarketFormat().lacks(header):
        raise InputError(f"the market file has no column {', '.join(missing)}; its header is {', '.join(header)[:300]}")
    return index, units.get("time", YEARS)


def _is_remark(row: int, cells: dict[str, Any]) -> bool:
    """A comment, a total, a repeated header or a row of plain units. A line that names a field always is a quote."""
    texts = {name: "" if is_blank(cell) else str(cell).strip() for name, cell in cells.items()}
    if texts["field"].startswith(("#", "//")) and texts["field"] != "#N/A":
        return True
    if _match(texts["field"], _FIELDS):
        return False
    if not any(character.isdigit() for name in ("value", "time", "strike") for character in texts.get(name, "")):
        for name in ("value", "time", "strike"):
            if (unit := read_unit(texts.get(name, ""))) and (unit.places or (unit.measure == "time" and unit != YEARS)):
                raise InputError(
                    f"the market file's row {row} gives column {name} the unit {texts[name]!r}: write that in its cells"
                )
        return not texts.get("asset") or _column(texts["asset"])[0] == "asset" or not texts["field"]
    return bool(re.search(r"\btotals?\b|^sum\b", f"{texts['field']} {texts.get('asset', '')}".strip(), re.IGNORECASE))
