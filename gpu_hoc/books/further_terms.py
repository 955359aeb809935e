"""The terms of digitals, barriers, notes and products, row by row. The classes of the Python interface check them."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..api import guards
from ..markets.calendars import is_period
from ..products import terms
from ..products.autocallable import Autocallable
from ..products.contracts import KnockOut
from ..products.product import ByDate, Product
from ..products.rules import BASKET
from ..products.script import ProductTerms
from ..products.terms import Barrier, NoteTerms, OptionTerms
from ..support import checks
from ..support.checks import Array
from ..support.errors import InputError
from .cells.numbers import CellError, Marks, NotAvailableError, clean, has_fraction_sign, parse_number
from .cells.reader import CellReader
from .cells.times_and_flags import read_flag
from .cells.units import family_of
from .columns import kinds
from .columns.kinds import (
    ASSETS,
    BY_RULES,
    COLUMNS_OF,
    DIGITAL,
    FORWARD,
    KNOCK_IN,
    KNOCK_OUT,
    NOTE,
    OF_A_TRADE,
    PLAIN,
    STOCK,
    WINDOW,
    ProductKind,
)
from .formats.sheet import is_blank, parts_of
from .row_dates import ColumnError, RowDates

_WORDS = {"yes": 1.0, "true": 1.0, "no": 0.0, "false": 0.0, "none": None}
_NOTHING = ("none", "-", "0", "0.0", "no", "false")


@dataclass(frozen=True)
class FurtherTerms:
    """One entry a row."""

    terms: Array
    face: Array
    maturity: Array
    exercise_times: Array  # a place in `schedules`
    schedules: list[tuple[float, ...]]
    diaries: Array  # None for a row whose times are from today


def read_further(
    reader: CellReader,
    product: Array,
    style: Array,
    listed: Array,
    maturity: Array,
    spot: Array,
    used: Array,
    rules: Array,
    weight: Array,
) -> FurtherTerms:
    """`listed` marks the Bermudan rows whose dates are a list, and `rules` has each product's ProductKind."""
    each, schedules = np.empty(reader.count, dtype=object), dict[tuple[float, ...], int]({(): 0})
    face, lives, numbers = np.ones(reader.count), maturity.copy(), np.zeros(reader.count, dtype=int)
    diaries, conventions = np.empty(reader.count, dtype=object), reader.conventions
    is_due = (maturity < 0) | ((maturity == 0) & conventions.lifecycle & (product != STOCK))
    wanted = ~np.isin(product, (PLAIN, FORWARD, STOCK)) | (style == WINDOW) | listed | is_due
    for position in np.flatnonzero(wanted & reader.sound()).tolist():
        row, here = _Row(reader, position, spot[position, used[position]].tolist()), np.arange(reader.count) == position
        kind = _Kind(
            product[position], style[position], listed[position], rules[position], weight[position, used[position]]
        )
        try:
            row.refuse_near_misses(COLUMNS_OF[kind.product])
            each[position], face[position], lives[position], times = row.read(kind, maturity[position].item())
        except ColumnError as error:
            reader.fault(position, *error.args)
        except InputError as error:
            reader.fault(position, None, error)
        else:
            numbers[position] = schedules.setdefault(times, len(schedules))
            diary = row.dates.diary
            if diary and (diary.age or diary.as_of or diary.calendar.codes or conventions.lifecycle):
                diaries[position] = diary
            for name, reason in row.doubts(kind, each[position]):
                reader.doubt(here, name, reason)
    return FurtherTerms(each, face, np.maximum(lives, 0), numbers, list(schedules), diaries)


class _Kind(NamedTuple):
    product: int
    style: int
    listed: bool
    rules: Any  # a ProductKind, or None
    weights: Array

    @property
    def time_columns(self) -> list[str]:
        if self.product == BY_RULES:
            return sorted(map(kinds.column_of, self.rules.vocabulary.schedules))
        own = [name for name in COLUMNS_OF[self.product] if name in kinds.TIMES]
        return own + ["exercise_start"] * bool(self.style == WINDOW) + ["exercise_times"] * bool(self.listed)


class _Read(NamedTuple):
    terms: Any
    face: float
    maturity: float
    exercise_times: tuple[float, ...] = ()


class _Row:
    def __init__(self, reader: CellReader, position: int, spots: list[float]) -> None:
        self._reader, self._position, self._spots = reader, position, spots
        self._conventions = reader.conventions
        self.dates = RowDates(self._cell, self._marks, reader.conventions)

    def read(self, kind: _Kind, maturity: float) -> _Read:
        """A book may hold start, as_of and calendar as columns of its own. So a row reads them only under a flag that
        asks for its past, or if it cannot be priced without."""
        conventions = self._conventions
        if conventions.valuation is None:
            return self._terms(kind, maturity)
        if not (conventions.reads_pasts or kind.product == BY_RULES):
            if maturity < 0 and kind.product != NOTE and not (self.dates.day("start") or self.dates.day("as_of")):
                column = "maturity" if is_blank(self._cell("expiry")) else "expiry"
                remedy = "a trade that is over is worth 0 if its row has a start, or with --fixings or --lifecycle"
                raise ColumnError(column, f"it is before the valuation date, {conventions.valuation}; {remedy}")
            with suppress(ColumnError, InputError):
                if maturity >= 0 and not _is_observed_today(found := self._terms(kind, maturity)):
                    return found
        dated = [name for name in kind.time_columns if self._word(name) not in terms.WATCHING]
        self.dates.open_diary(dated, len(self._spots))
        # The expiry too may be the earliest date.
        self.dates.life(maturity)
        return self._terms(kind, maturity)

    def doubts(self, kind: _Kind, own: Any) -> Iterator[tuple[str | None, str]]:
        """Each with its column."""
        if kind.product == NOTE:
            yield from guards.about_note(own)
        if kind.product == BY_RULES:
            yield from ((None, why) for why in guards.about_script(own.script, self._spots[0] / own.initial[0]))
        yield from ((name, f"this kind does not read {name}") for name in self.unread(kind.product, kind.rules))
        diary, valuation = self.dates.diary, self._conventions.valuation
        if diary and self.dates.has_tenors and diary.start and diary.start < diary.today:
            yield "start", "the row's years and tenors are counted from today, not from start; give them as dates"
        if not (valuation and _is_watched_throughout(own)):
            return
        if diary and self._conventions.closes_of and not (diary.start or diary.as_of):
            yield None, "it has no start, so its watching begins today and no close is read; give start, or as_of"
        if not diary and is_blank(self._cell("knocked_in")):
            with suppress(ColumnError):
                if (self.dates.day("start") or valuation.day) < valuation.day:
                    yield "start", "it is taken not to have knocked since then; give --fixings, or fill knocked_in"

    def _terms(self, kind: _Kind, maturity: float) -> _Read:
        life = self.dates.life(maturity)
        if kind.product == NOTE:
            note, notional = self.note(life if maturity and not is_period(self._cell("times")) else 0.0)
            return _Read(note, notional, note.times[-1])
        if kind.product == BY_RULES:
            product, notional = self.product(kind.rules, kind.weights)
            return _Read(product, notional, product.script.maturity)
        if kind.product == DIGITAL:
            return _Read(None, self.checked("cash", self.number("cash", 1.0)), life)
        barrier = self.barrier(kind.product == KNOCK_IN, life) if kind.product in (KNOCK_IN, KNOCK_OUT) else None
        option = OptionTerms(barrier, self.start(life) if kind.style == WINDOW else 0.0)
        has_terms = barrier or kind.style == WINDOW or kind.listed
        return _Read(option if has_terms else None, 1.0, life, self.exercise_times(life) if kind.listed else ())

    def note(self, maturity: float) -> tuple[NoteTerms, float]:
        fields: dict[str, Any] = {"times": self._needed("times", self._times("times"))}
        if maturity and abs(maturity - fields["times"][-1]) > 1e-9:
            raise ColumnError("times", "its last date is the maturity, and the row gives another; empty that cell")
        fields["initial"] = self._initial()
        fields |= {name: self._numbers(name) or None for name in kinds.NOTE_LISTS}
        fields |= {name: self.number(name, None) for name in kinds.NOTE_NUMBERS}
        fields |= {name: self._read(name, read_flag, self._cell(name)) for name in kinds.NOTE_FLAGS}
        fields |= {
            "payment_times": self._times("payment_times") or None,
            "issuer_call_times": self._times("issuer_call_times") or None,
            "knock_in_times": self._watching("knock_in_times"),
        }
        for name in ("knock_in", "knock_in_times"):
            self._needed(name, fields[name])
        if fields["issuer_call_times"] and not fields["issuer_call"] and not is_blank(self._cell("issuer_call")):
            raise ColumnError("issuer_call", "the row has issuer_call_times; empty one of the two")
        note = Autocallable(**{name: value for name, value in fields.items() if value is not None})
        return note.each(len(self._spots)).item(), note.notional.item()

    def product(self, kind: ProductKind, weights: Array) -> tuple[ProductTerms, float]:
        if kind.fault:
            raise InputError(kind.fault)
        values: dict[str, Any] = {}
        for term, column in sorted(kind.columns.items()):
            if term in kind.vocabulary.schedules:
                values[term] = self._needed(column, self._times(column))
            elif given := self._list(column, partial(self._term, column)):
                values[term] = given[0] if len(given) == 1 and given[0] is not None else ByDate(given)
            elif term not in kind.vocabulary.states:
                self._needed(column, None)
        diary = self.dates.diary
        literal = any(
            not isinstance(pick.source, str) and pick.source for rule in kind.rules for pick in rule.dates.picks
        )
        if literal and (self._conventions.elapsed or (diary and diary.age)) and not (diary and diary.start):
            raise ColumnError("start", "the product's rules count their own times from it, so this row needs it")
        on_basket, notional = BASKET in kind.vocabulary.observed, self.number("notional", 1.0)
        product = Product(
            kind.rules, initial=self._initial(), notional=notional, weight=weights if on_basket else None, terms=values
        )
        return product.each(len(self._spots)).item(), product.notional.item()

    def barrier(self, knocks_in: bool, maturity: float) -> Barrier:
        levels = {side: [self._level(side, k) for k in range(1, len(self._spots) + 1)] for side in ("lower", "upper")}
        if not any(level for side in levels.values() for level in side):
            raise ColumnError("lower1", "a barrier needs a level in one of lower1..3 and upper1..3")
        checked = KnockOut(**levels, times=self._watching("barrier_times") or terms.CONTINUOUS, rebate=self._rebate())
        terms.check_watching("barrier_times", checked.times, np.array(maturity))
        lower, upper = (tuple(side.tolist()) for side in (checked.lower, checked.upper))
        knocked = self._read("knocked_in", read_flag, self._cell("knocked_in"))
        # The rebate of an option that was knocked out before today has been paid.
        return Barrier(
            knocks_in, lower, upper, terms.as_key(checked.times), checked.rebate.item() * (not knocked), knocked
        )

    def start(self, maturity: float) -> float:
        times = self._needed("exercise_start", self._times("exercise_start"))
        if len(times) > 1 or not 0 <= times[0] <= maturity * (1 + 1e-12):
            raise ColumnError("exercise_start", "it must be one time, from today to maturity")
        return times[0]

    def exercise_times(self, maturity: float) -> tuple[float, ...]:
        times = checks.increasing_times("exercise_times", self._times("exercise_times"), today=True)
        terms.check_watching("exercise_times", times, np.array(maturity))
        return tuple(times.tolist())

    def number(self, name: str, default: Any) -> Any:
        values = self._numbers(name)
        if len(values) > 1:
            raise ColumnError(name, "it must be one number, not a list")
        return values[0] if values else default

    def checked(self, name: str, value: float) -> float:
        if not (rule := checks.RULES[family_of(name)]).holds(np.array(value)):
            raise ColumnError(name, rule.remedy)
        return value

    def refuse_near_misses(self, columns: tuple[str, ...]) -> None:
        for given, meant in self._conventions.terms.near_misses.items():
            if meant in columns and not is_blank(self._cell(given)):
                raise ColumnError(given, f"the name is nearly {meant!r}; rename the column, or pass it with --keep")

    def unread(self, product: int, kind: ProductKind | None) -> list[str]:
        """The filled columns that belong to other kinds. A plain call or put may hold any of them as its own."""
        terms = self._conventions.terms
        if product in (PLAIN, FORWARD, STOCK):
            return []
        others = terms.further.keys() - {*ASSETS, *OF_A_TRADE, *terms.near_misses, "exercise_times", "exercise_start"}
        others |= {"strike", "maturity", "expiry"} & terms.index.keys() if kind else set()
        others -= {"maturity", "expiry"} if kind and is_period(self._cell("times")) else set()
        others -= {*COLUMNS_OF[product], *(kind.columns.values() if kind else ()), *self._conventions.kept}
        cells = {name: self._reader.cells(name)[self._position] for name in sorted(others)}  # type: ignore[index]
        return [
            name for name, cell in cells.items() if not is_blank(cell) and str(cell).strip().lower() not in _NOTHING
        ]

    def _initial(self) -> list[float]:
        levels, diary = [], self.dates.diary
        for k, spot in enumerate(self._spots):
            level = self._level("initial", k + 1)
            if level is None and diary and diary.start:
                level = diary.initial(k, spot)
            levels.append(self._needed(f"initial{k + 1}", level))
        return levels

    def _term(self, name: str, part: Any) -> float | None:
        """A number, yes or no, or none for a level that is never reached."""
        if (word := str(part).strip().lower()) in _WORDS:
            return _WORDS[word]
        return parse_number(part, self._marks(name), self._conventions.terms.units[name].places)

    def _marks(self, name: str) -> Marks:
        return self._conventions.further_marks.get(name) or self._conventions.marks.get(name) or Marks(None)

    def _rebate(self) -> float:
        if has_fraction_sign(self._cell("rebate")):
            raise ColumnError("rebate", "give it as an amount, not a percentage")
        return float(self.checked("rebate", self.number("rebate", 0.0)))

    def _level(self, family: str, asset: int) -> float | None:
        name = f"{family}{asset}"
        if (level := self.number(name, None)) is None:
            return None
        relative = has_fraction_sign(self._cell(name)) or self._conventions.terms.units[name].places
        if relative and self._spots[asset - 1] > guards.LARGEST_PERFORMANCE:
            raise ColumnError(name, "it is a percentage and the spot is not; give it in the spot's units")
        return self.checked(name, level)

    def _watching(self, name: str) -> str | list[float] | None:
        word = self._word(name)
        return word if word in terms.WATCHING else self._times(name, ", or continuous, daily or maturity") or None

    def _word(self, name: str) -> str:
        return self._read(name, clean, cell) if isinstance(cell := self._cell(name), str) else ""

    def _times(self, name: str, or_else: str = "") -> list[float]:
        try:
            return self.dates.times(name)
        except ColumnError as error:
            remedy = str(error.args[1])
            raise ColumnError(name, remedy + or_else * remedy.startswith("write years")) from None

    def _numbers(self, name: str) -> list[Any]:
        def read(part: Any) -> float | None:
            try:
                return parse_number(part, self._marks(name), self._conventions.terms.units[name].places)
            except NotAvailableError:
                # A level may be none. Any other N/A is a number that went missing.
                if name.startswith(("call_level", "lower", "upper")) and str(part).strip().lower() in ("none", "-"):
                    return None
                raise

        return self._list(name, read)

    def _list(self, name: str, read: Callable[[Any], Any]) -> list[Any]:
        parts = ["none" if part is None else part for part in parts_of(self._cell(name))]
        if any(map(is_blank, parts)):
            raise ColumnError(name, "the list has an empty entry" + "; write none for no call" * (name == "call_level"))
        return [self._read(name, read, part) for part in parts]

    def _read(self, name: str, read: Callable[[Any], Any], cell: Any) -> Any:
        try:
            return read(cell)
        except CellError as error:
            raise ColumnError(name, error) from None

    def _cell(self, name: str) -> Any:
        if name in self._conventions.terms.doubled:
            raise ColumnError(name, "two columns have this name; remove or rename one")
        cells = self._reader.cells(name)
        return None if cells is None else cells[self._position]

    @staticmethod
    def _needed(name: str, value: Any) -> Any:
        if value is None or value == []:
            raise ColumnError(name, "this row needs it")
        return value


def _is_observed_today(found: _Read) -> bool:
    return isinstance(found.terms, NoteTerms) and found.terms.times[0] == 0


def _is_watched_throughout(own: Any) -> bool:
    if isinstance(own, ProductTerms):
        return any(step.watching and step.start == 0 for step in own.script.steps)
    barrier = getattr(own, "barrier", None)
    return (barrier.times if barrier else getattr(own, "knock_in_times", "")) in (terms.DAILY, terms.CONTINUOUS)
