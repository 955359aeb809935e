"""Turns a chunk of a book into batches of valid contracts, and a reason for every other row."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import combinations, repeat
from typing import Any

import numpy as np

from .. import checks
from ..batch import Batch, split_by
from ..checks import Array
from ..scheme.records import Payoff
from .columns import Layout, normalise
from .dates import parse_date
from .numbers import CellError, Marks, NotAvailableError, clean, has_percent_sign, parse_column
from .sheet import Chunk

_KINDS = {"call": 1, "put": -1, "c": 1, "p": -1}
_SPREAD = 3
_PAYOFFS = {"basket": Payoff.BASKET, "spread": _SPREAD, "max": Payoff.MAX, "min": Payoff.MIN}
_STYLES = ("european", "american", "bermudan")
# From these sizes on, a bare number is more likely a percentage than a fraction.
_SUSPECT = {"vol": 3.0, "rate": 1.0, "dividend": 1.0}


@dataclass(frozen=True)
class Conventions:
    marks: Marks
    valuation_date: date | None
    date_order: str | None


class Rows:
    """Reads a chunk column by column. `faults` keeps the first reason for each bad row."""

    def __init__(self, chunk: Chunk, layout: Layout, conventions: Conventions) -> None:
        self._chunk, self._layout, self._conventions = chunk, layout, conventions
        self._count = len(chunk.rows)
        self._all = np.ones(self._count, dtype=bool)
        self._parsed: dict[str, tuple[Array, dict[int, CellError]]] = {}
        self.faults = dict(chunk.faults)

    def batches(self) -> Iterator[tuple[Array, Batch]]:
        """Each batch with the positions of its rows in the chunk."""
        sign = self._word("kind", _KINDS, "write call or put")
        self._reject(np.isnan(sign), "kind", "write call or put")
        payoff = np.nan_to_num(self._word("payoff", _PAYOFFS, "write basket, spread, max or min"))
        style, dates = self._exercise()
        strike, rate = (self._number(name, name, self._all) for name in ("strike", "rate"))
        maturity = self._maturity()
        used = self._assets_in_use()
        spot, vol = (self._per_asset(name, used) for name in ("spot", "vol"))
        dividend = self._per_asset("dividend", used, required=False)
        weight, correlation = self._weights(payoff, used), self._correlation(used)
        with np.errstate(all="ignore"):
            ranges = checks.within_range(vol, rate, dividend, maturity)
        for name, ok, remedy in ranges:
            for asset, column in enumerate(ok.reshape(self._count, -1).T, 1):
                self._reject(~column, name if name == "rate" else f"{name}{asset}", remedy)

        good = np.flatnonzero(self._sound())
        payoff[payoff == _SPREAD] = Payoff.BASKET
        assets = used.sum(axis=1)
        for members in split_by((((dates * 4 + style) * 4 + payoff) * 4 + assets)[good]):
            rows = good[members]
            one = rows[0]
            n, count = assets[one], int(dates[one])
            yield rows, Batch(
                Payoff(int(payoff[one])), _STYLES[int(style[one])],
                sign[rows], strike[rows], maturity[rows], rate[rows],
                weight[rows, :n], spot[rows, :n], vol[rows, :n], dividend[rows, :n], correlation[rows, :n, :n],
                times=tuple(k / count for k in range(1, count + 1)), times_in_years=False,
            )  # fmt: skip

    def _sound(self) -> Array:
        sound = self._all.copy()
        sound[list(self.faults)] = False
        return sound

    def _cells(self, name: str) -> Sequence[Any] | None:
        return self._chunk.columns[self._layout.index[name]] if name in self._layout.index else None

    def _fault(self, position: int, name: str, remedy: object) -> None:
        if position not in self.faults:
            cells = self._cells(name)
            text = "" if cells is None or cells[position] is None else str(cells[position]).strip()
            found = "is not in the book" if cells is None else f"is {text[:40]!r}" if text else "is empty"
            self.faults[position] = f"row {self._chunk.rows[position]}, column {name} {found}: {remedy}"

    def _reject(self, where: Array, name: str, remedy: str) -> None:
        for position in np.flatnonzero(where).tolist():
            self._fault(position, name, remedy)

    def _each_distinct(self, name: str, read: Callable[[Any], float], needed: Array) -> Array:
        """Applies `read` once to each distinct cell; NaN where it raises."""
        cells = self._cells(name)
        if cells is None:
            return np.full(self._count, np.nan)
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
        for position in range(self._count if errors else 0):
            fault = errors.get(texts[position])
            if fault and (needed[position] or not isinstance(fault, NotAvailableError)):
                self._fault(position, name, fault)
        return np.fromiter(map(values.get, texts, repeat(np.nan)), np.float64, self._count)

    def _word(self, name: str, meanings: dict[str, int], remedy: str) -> Array:
        def read(cell: Any) -> float:
            if not (text := clean(cell)):
                return np.nan
            if normalise(text) not in meanings:
                raise CellError(remedy)
            return meanings[normalise(text)]

        return self._each_distinct(name, read, self._all)

    def _raw(self, name: str) -> Array:
        """NaN where a cell is empty or unreadable."""
        if name not in self._parsed:
            cells = self._cells(name)
            if cells is None:
                self._parsed[name] = np.full(self._count, np.nan), {}
            else:
                self._parsed[name] = parse_column(cells, self._conventions.marks, name in self._layout.percent)
            for position, error in self._parsed[name][1].items():
                if not isinstance(error, NotAvailableError):
                    self._fault(position, name, error)
        return self._parsed[name][0]

    def _number(self, name: str, field: str, used: Array, required: bool = True) -> Array:
        """Checked values in the rows that use the column, and 0 elsewhere."""
        values = self._raw(name)
        for position, error in self._parsed[name][1].items():
            if used[position]:
                self._fault(position, name, error)
        given = used & ~np.isnan(values)
        self._reject(used & ~given & required, name, "this row needs it")
        rule = checks.RULES[field]
        self._reject(given & ~rule.holds(values), name, rule.remedy)
        if field in _SUSPECT and name not in self._layout.percent and (cells := self._cells(name)) is not None:
            for position in np.flatnonzero(given & (np.abs(values) >= _SUSPECT[field])).tolist():
                if not has_percent_sign(cells[position]):
                    size = values[position]
                    remedy = f"it is ambiguous; write {size:g}% or {size / 100:g}, or {100 * size:g}% if that is meant"
                    self._fault(position, name, remedy)
        return np.where(given, values, 0)

    def _per_asset(self, field: str, used: Array, required: bool = True) -> Array:
        return np.stack([self._number(f"{field}{k + 1}", field, used[:, k], required) for k in range(3)], axis=1)

    def _assets_in_use(self) -> Array:
        """(rows, 3). Any sign of an asset counts, so that a forgotten spot is a fault, not a smaller basket."""
        used = np.ones((self._count, 3), dtype=bool)
        for k in (2, 3):
            signs = [~np.isnan(self._raw(f"{name}{k}")) for name in ("spot", "vol")]
            others = [f"weight{k}", f"dividend{k}", *(f"corr{j}{k}" for j in range(1, k))]
            used[:, k - 1] = np.any(signs + [np.nan_to_num(self._raw(name)) != 0 for name in others], axis=0)
        used[:, 1] |= used[:, 2]
        return used

    def _exercise(self) -> tuple[Array, Array]:
        """The index into _STYLES, and the number of Bermudan dates."""
        style = self._word("exercise", {s: n for n, s in enumerate(_STYLES)}, "write european, american or bermudan")
        self._reject(
            np.isnan(style) & (self._raw("exercise_count") > 1), "exercise", "an exercise_count needs bermudan"
        )
        count = self._number("exercise_count", "strike", style == 2)
        valid = (count >= 1) & (count <= checks.MAX_DATES) & (count == np.round(count))
        self._reject(
            (style == 2) & ~valid, "exercise_count", f"it must be a whole number from 1 to {checks.MAX_DATES:,}"
        )
        return np.nan_to_num(style), np.where(valid, count, 0)

    def _maturity(self) -> Array:
        today = self._conventions.valuation_date

        def years(cell: Any) -> float:
            expiry = parse_date(cell, self._conventions.date_order)
            if expiry is None:
                return np.nan
            if today is None:
                raise CellError("a date needs --valuation-date (valuation_date= in Python)")
            if expiry < today:
                raise CellError(f"it is before the valuation date, {today}")
            return (expiry - today).days / 365

        in_years = ~np.isnan(self._raw("maturity"))
        dated = self._each_distinct("expiry", years, ~in_years)
        both = in_years & (np.abs(dated - self._raw("maturity")) > 1e-9)
        self._reject(both, "expiry", "it disagrees with maturity; give only one of them")
        if "maturity" not in self._layout.index:
            self._reject(np.isnan(dated), "expiry", "this row needs it")
        return np.nan_to_num(dated) + self._number("maturity", "maturity", np.isnan(dated))

    def _weights(self, payoff: Array, used: Array) -> Array:
        basket, spread = payoff == Payoff.BASKET, payoff == _SPREAD
        self._reject(spread & (used.sum(axis=1) != 2), "payoff", "a spread takes two assets; use basket with weights")
        weight = np.ones((self._count, 3))
        weight[spread, 1] = -1
        for k in range(3):
            name = f"weight{k + 1}"
            given = self._number(name, "weights", used[:, k] & basket)
            conflict = ~basket & used[:, k] & (np.abs(self._raw(name) - weight[:, k]) > 0)
            self._reject(conflict, name, "only a basket takes weights; empty the cell, or make the payoff basket")
            weight[basket, k] = given[basket]
        return weight

    def _correlation(self, used: Array) -> Array:
        matrix = np.tile(np.eye(3), (self._count, 1, 1))
        for i, j in combinations(range(3), 2):
            matrix[:, i, j] = matrix[:, j, i] = self._number(f"corr{i + 1}{j + 1}", "correlation", used[:, j])
        three = np.flatnonzero(used[:, 2] & self._sound())
        for position, least in zip(three.tolist(), checks.smallest_eigenvalue(matrix[three]), strict=True):
            if least < -checks.EIGENVALUE_SLACK:
                remedy = f"with corr13 and corr23 it is not positive semi-definite (smallest eigenvalue {least:.3g})"
                self._fault(position, "corr12", remedy)
        return matrix
