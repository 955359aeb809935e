"""Market data as people save them: a curve, a correlation matrix, a volatility matrix or an option chain.

Each becomes the rows of a market file, which are then read as any others are.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...api import guards
from ...support.checks import Array
from ...support.errors import InputError
from ..cells.lives import looks_like_time
from ..cells.numbers import CellError, Marks, has_fraction_sign, parse_column, parse_number
from ..cells.units import PLAIN, YEARS, Unit, read_unit
from ..columns.header import Fit
from ..columns.names import normalise, own_unit
from ..columns.survey import NumberColumn, marks_of
from ..formats.sheet import Sheet, is_blank
from ..notes import Notes
from .market_lines import MarketFormat, Row, Rows, asset_key, long_rows

_TIME = "(time|tenor|term|pillar|maturity|expiry|expiration|exp)(date)?s?|date|years?|t"
_STRIKE = "(strike(price)?|moneyness|k)s?"
_VOL = "iv|(mid|mark)?(implied|impl)?vol(atility)?|impliedvolmid|(mid|mark)iv"
_COLUMNS = {
    "time": _TIME,
    "strike": _STRIKE,
    "vol": _VOL,
    "call vol": f"calls?({_VOL})|({_VOL})calls?",
    "put vol": f"puts?({_VOL})|({_VOL})puts?",
    "side": "(option)?type|side|right|callput|putcall|cp(flag)?|kind",
    "bid": "(best)?bid(price)?",
    "call bid": "calls?bid|bidcalls?",
    "put bid": "puts?bid|bidputs?",
    "ask": "(best)?(ask|offer)(price)?",
    "rate": "(zero|spot|interest)?rates?|zero(yield|coupon)?|yield",
    "discount_factor": "discount(factor)?s?|df",
}
_SIDES = {"call": "call", "c": "call", "calls": "call", "put": "put", "p": "put", "puts": "put"}
_AT_THE_MONEY = "atm"
_MOST_OTHER_COLUMNS = 3
_LEAST_LIVE_VOL = 0.005  # below which a vendor's volatility is a placeholder


def _find(header: Sequence[Any]) -> dict[str, tuple[int, Unit]]:
    """Where each column is, with its unit. Of several, the first counts; but an expiry comes before a bare date."""
    found: dict[str, tuple[int, Unit]] = {}
    for number, cell in sorted(enumerate(header[:200]), key=lambda each: normalise(each[1]) == "date"):
        bracket = re.fullmatch(r"(.*?)[(\[](.*)[)\]]\s*", text := str(cell))
        words, unit = (bracket[1], read_unit(bracket[2]) or PLAIN) if bracket else (text, own_unit(text))
        for name, pattern in _COLUMNS.items():
            if re.fullmatch(pattern, normalise(words)):
                found.setdefault(name, (number, unit))
    return found


def _is_a_number(cell: Any) -> bool:
    for mark in ".,":
        try:
            return not np.isnan(parse_number(cell, Marks(mark)))
        except CellError:
            continue
    return False


def _is_a_time(cell: Any) -> bool:
    """A tenor or a date."""
    try:
        return not _is_a_number(cell) and looks_like_time(cell)
    except CellError:
        return False


def _is_a_label(cell: Any) -> bool:
    return _is_a_number(cell) or _is_a_time(cell) or normalise(cell) == _AT_THE_MONEY


def _shape(header: Sequence[Any]) -> str:
    """Of the table under this header, as far as it shows."""
    named, filled = _find(header).keys(), [cell for cell in header[:500] if not is_blank(cell)]
    if not MarketFormat().lacks(header):
        return "long"
    if {"time", "strike"} <= named and named & {"vol", "call vol", "put vol", "bid", "call bid"}:
        return "chain"
    if "time" in named and named & {"rate", "discount_factor"}:
        return "curve"
    labels = sum(map(_is_a_label, filled))
    # Besides the corner, a column or two may hold something else.
    if labels >= 2 and len(filled) - labels <= min(labels, _MOST_OTHER_COLUMNS):
        return "volatility matrix"
    return "names" if len(filled) >= 2 and not labels else ""


class SavedFormat(MarketFormat):
    """`asset` is the name that the user gave with the file."""

    def __init__(self, asset: str) -> None:
        self._asset = asset

    def fit(self, cells: Sequence[Any]) -> Fit:
        as_long, shape = super().fit(cells), _shape(cells)
        if shape in ("chain", "curve") or (shape == "volatility matrix" and self._asset):
            return Fit(False, True, 3 + (shape != "volatility matrix"))
        is_a_matrix = shape in ("names", "volatility matrix") and not self._asset
        return max(as_long, Fit(False, False, 3 * is_a_matrix))


def saved_rows(sheet: Sheet, asset: str, label: str, notes: Notes) -> Rows:
    """`label` names the file in messages."""
    shape = _shape(sheet.header)
    if shape in ("chain", "volatility matrix") and not asset:
        raise InputError(f"{label} looks like an asset's {shape}: name the asset, as in --market ASSET=FILE")
    if shape in ("long", "names", "") and asset:
        raise InputError(
            f"{label} is given for {asset}, so it must be a volatility matrix, an option chain or a currency's curve; "
            f"its header is {', '.join(sheet.header)[:300]}"
        )
    if shape in ("long", ""):
        return long_rows(sheet)
    table = _Table(sheet, asset, label, notes)
    if shape == "names":
        return Rows(list(table.correlations()), YEARS) if table.has_its_names_down_the_side() else long_rows(sheet)
    if shape == "volatility matrix":
        return Rows(table.in_percent_if_they_must_be(list(table.matrix())), YEARS, is_saved=True)
    rows = list(table.curve()) if shape == "curve" else table.in_percent_if_they_must_be(list(table.chain()))
    return Rows(rows, table.columns["time"][1] if table.columns["time"][1] != PLAIN else YEARS, is_saved=True)


class _Table:
    def __init__(self, sheet: Sheet, asset: str, label: str, notes: Notes) -> None:
        self._sheet, self._asset, self._label, self._notes = sheet, asset, label, notes
        self.columns, self._rows = _find(sheet.header), list[tuple[int, Sequence[Any]]]()
        for chunk in sheet.chunks():
            for fault in chunk.faults.values():
                raise InputError(f"{label}, {fault}")
            self._rows += zip(chunk.rows, zip(*chunk.columns, strict=True), strict=True)
        self._rows = [each for each in self._rows if not self._is_a_remark(each[1])]
        # Of a matrix: the column with the labels of the rows, and those with its entries.
        header, filled = sheet.header, [n for n in range(len(sheet.header)) if self._column(n)]
        if _shape(header) == "volatility matrix":
            sides = [n for n in filled if all(map(_is_a_label, self._column(n)))]
        else:
            sides = [
                n
                for n in filled
                if set(map(asset_key, self._column(n))) & set(map(asset_key, header[:n] + header[n + 1 :]))
            ]
        self._side = next(iter(sides + filled), 0)
        self._across = [n for n in range(len(header)) if n != self._side]

    def curve(self) -> Iterator[Row]:
        field = "discount_factor" if "discount_factor" in self.columns else "rate"
        for row, cells in self._rows:
            own = {"time": cells[self.columns["time"][0]], "value": self._with_unit(cells, field)}
            yield Row(row, {"field": field, "asset": self._asset, **own})

    def has_its_names_down_the_side(self) -> bool:
        across = {asset_key(self._sheet.header[n]) for n in self._across}
        down = [asset_key(cells[self._side]) for _, cells in self._rows]
        return bool(down) and 2 * len(across.intersection(down)) >= len(down) - 1 and bool(across.intersection(down))

    def correlations(self) -> Iterator[Row]:
        """A triangle leaves the other cells empty."""
        self._leave_out([n for n in self._across if self._column(n) and not any(map(_is_a_number, self._column(n)))])
        for row, down, across, cell in self._cells():
            yield Row(row, {"field": "correlation", "asset": down, "other": across, "value": cell})

    def matrix(self) -> Iterator[Row]:
        self._leave_out([n for n in self._across if not _is_a_label(self._sheet.header[n])])
        times_run_down = self._times_run_down()
        for row, down, across, cell in self._cells():
            time, strike = (down, across) if times_run_down else (across, down)
            strike = "100%" if normalise(strike) == _AT_THE_MONEY else strike
            yield Row(row, {"field": "vol", "asset": self._asset, "time": time, "strike": strike, "value": cell})

    def chain(self) -> Iterator[Row]:
        """Without the quotes that are not live. Those in the money go once the spot is known."""
        sides = [side for side in ("call ", "put ") if f"{side}vol" in self.columns] or [""]
        if sides == [""] and "vol" not in self.columns:
            raise InputError(f"{self._label} is an option chain with no column of implied volatilities: add one")
        dead = 0
        for side in sides:
            vols, bids, asks = (self._numbers(f"{side}{name}") for name in ("vol", "bid", "ask"))
            live = (vols > _LEAST_LIVE_VOL) & ~(asks < bids) & ((bids > 0) | (f"{side}bid" not in self.columns))
            dead += int(np.count_nonzero(~live))
            for (row, cells), is_live in zip(self._rows, live.tolist(), strict=True):
                if is_live:
                    own = {"time": cells[self.columns["time"][0]], "strike": self._with_unit(cells, "strike")}
                    own |= {
                        "value": self._with_unit(cells, f"{side}vol"),
                        "side": side.strip() or self._side_of(row, cells),
                    }
                    yield Row(row, {"field": "vol", "asset": self._asset, **own})
        if dead:
            self._notes.tell(f"{self._label}: {dead:,} quotes are left out as they have no bid or no volatility")

    def in_percent_if_they_must_be(self, rows: list[Row]) -> list[Row]:
        """Volatilities of which most are 3 or more."""
        bare = [row.cells["value"] for row in rows if not has_fraction_sign(row.cells["value"])]
        if not rows:
            raise InputError(f"{self._label} has no live quote")
        if len(bare) < len(rows) or not np.nanmedian(self._parsed(bare)) >= guards.SUSPECT["vol"]:
            return rows
        self._notes.doubt(f"{self._label}: its volatilities are read as percentages, so that 25 is 25%")
        return [row._replace(cells=row.cells | {"value": f"{row.cells['value']}%"}) for row in rows]

    def _column(self, number: int) -> list[Any]:
        """Its cells that are filled."""
        return [cells[number] for _, cells in self._rows if not is_blank(cells[number])]

    def _leave_out(self, columns: list[int]) -> None:
        self._across = [n for n in self._across if n not in columns]
        for number in filter(self._column, columns):
            name = self._sheet.header[number] or number + 1
            self._notes.doubt(f"{self._label}: column {name} is no part of the matrix, and is left out")

    def _cells(self) -> Iterator[tuple[int, Any, Any, Any]]:
        """Of a matrix: each one that is filled, after its row and its two labels."""
        for row, cells in self._rows:
            for across, cell in ((self._sheet.header[n], cells[n]) for n in self._across):
                if not is_blank(cell) and normalise(cell) not in ("", "na", "nan", "none", "null"):
                    yield row, cells[self._side], across, cell

    def _times_run_down(self) -> bool:
        corner = normalise(self._sheet.header[self._side])
        down, across = [cells[self._side] for _, cells in self._rows], [self._sheet.header[n] for n in self._across]
        for shows, means_times in ((_is_a_time, True), (has_fraction_sign, False)):
            if any(map(shows, down)) != any(map(shows, across)):
                return any(map(shows, down)) == means_times
        if re.fullmatch(_TIME, corner) or re.fullmatch(_STRIKE, corner):
            return bool(re.fullmatch(_TIME, corner))
        raise InputError(
            f"{self._label}: it is not clear which side of the matrix has the expiries; write them as 6M or as dates, "
            "or name the first column expiry or strike"
        )

    def _side_of(self, row: int, cells: Sequence[Any]) -> str:
        if "side" not in self.columns:
            return "either"
        if (side := _SIDES.get(normalise(cell := cells[self.columns["side"][0]]))) is None:
            raise InputError(f"{self._label}, row {row}: the option's type is {str(cell)[:40]!r}; write call or put")
        return side

    def _with_unit(self, cells: Sequence[Any], name: str) -> Any:
        number, unit = self.columns[name]
        cell = cells[number]
        return f"{cell}{'%' if unit.places == 2 else 'bp'}" if unit.places and not has_fraction_sign(cell) else cell

    def _numbers(self, name: str) -> Array:
        """NaN where there is none."""
        if name not in self.columns:
            return np.full(len(self._rows), np.nan)
        return self._parsed([cells[self.columns[name][0]] for _, cells in self._rows])

    def _parsed(self, cells: list[Any]) -> Array:
        """Only for their size. A mark that is in doubt is left to the reader of the rows."""
        (column := NumberColumn()).add(cells, "", False)
        decimal = marks_of(column.votes, column.votes, self._sheet.points_by_default).decimal
        return np.fmax(*(parse_column(cells, Marks(mark))[0] for mark in (decimal or ".", decimal or ",")))

    def _is_a_remark(self, cells: Sequence[Any]) -> bool:
        """A comment, a total, a repeated header, or a line with no number."""
        texts = [str(cell).strip() for cell in cells if not is_blank(cell)]
        if not texts or texts[0].startswith(("# ", "//")) or normalise(texts[0]) in ("total", "totals", "sum"):
            return True
        return texts == [name.strip() for name in self._sheet.header if name.strip()] or not any(
            map(_is_a_number, cells)
        )
