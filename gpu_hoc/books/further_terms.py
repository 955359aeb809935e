"""The terms of digitals, barriers and notes, row by row. The classes of the Python interface check them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..api import guards
from ..products import terms
from ..products.autocallable import Autocallable
from ..products.contracts import KnockOut
from ..products.terms import Barrier, NoteTerms, OptionTerms
from ..support import checks
from ..support.checks import Array
from ..support.errors import InputError
from .cells.dates import DAYS_A_YEAR
from .cells.numbers import CellError, NotAvailableError, clean, has_fraction_sign, parse_number
from .cells.reader import CellReader
from .cells.times_and_flags import read_flag, read_time
from .cells.units import years_in
from .columns import kinds as products
from .columns.kinds import BERMUDAN, COLUMNS_OF, DIGITAL, KNOCK_IN, NOTE, PLAIN, WINDOW
from .formats.sheet import is_blank, parts_of


@dataclass(frozen=True)
class FurtherTerms:
    """One entry a row."""

    terms: Array
    face: Array
    maturity: Array
    exercise_times: Array  # a place in `schedules`
    schedules: list[tuple[float, ...]]


def read_further(
    reader: CellReader, product: Array, style: Array, listed: Array, maturity: Array, spot: Array, used: Array
) -> FurtherTerms:
    """`listed` marks the Bermudan rows whose dates are a list."""
    each, schedules = np.empty(reader.count, dtype=object), dict[tuple[float, ...], int]({(): 0})
    face, lives, numbers = np.ones(reader.count), maturity.copy(), np.zeros(reader.count, dtype=int)
    for position in np.flatnonzero(((product != PLAIN) | (style == WINDOW) | listed) & reader.sound()).tolist():
        row, life = _Row(reader, position, spot[position, used[position]].tolist()), lives[position].item()
        try:
            row.refuse_near_misses(COLUMNS_OF[product[position]])
            if product[position] == NOTE:
                each[position], face[position] = row.note(life)
                lives[position] = each[position].times[-1]
            elif product[position] == DIGITAL:
                face[position] = row.checked("cash", row.number("cash", 1.0))
            else:
                barrier = row.barrier(product[position] == KNOCK_IN, life) if product[position] != PLAIN else None
                each[position] = OptionTerms(barrier, row.start(life) if style[position] == WINDOW else 0.0)
                if style[position] == BERMUDAN and listed[position]:
                    numbers[position] = schedules.setdefault(row.exercise_times(life), len(schedules))
        except _ColumnError as error:
            reader.fault(position, *error.args)
        except InputError as error:
            reader.fault(position, None, error)
        else:
            for name, reason in guards.about_note(each[position]) if product[position] == NOTE else ():
                reader.doubt(np.arange(reader.count) == position, name, reason)
    return FurtherTerms(each, face, lives, numbers, list(schedules))


class _ColumnError(Exception):
    """Its arguments are the column and the remedy."""


class _Row:
    def __init__(self, reader: CellReader, position: int, spots: list[float]) -> None:
        self._reader, self._position, self._spots = reader, position, spots
        self._conventions = reader.conventions

    def note(self, maturity: float) -> tuple[NoteTerms, float]:
        fields: dict[str, Any] = {"times": self._needed("times", self._times("times"))}
        if maturity and abs(maturity - fields["times"][-1]) > 1e-9:
            raise _ColumnError("times", "its last date is the maturity, and the row gives another; empty that cell")
        fields["initial"] = [
            self._needed(f"initial{k}", self._level("initial", k)) for k in range(1, len(self._spots) + 1)
        ]
        fields |= {name: self._numbers(name) or None for name in products.NOTE_LISTS}
        fields |= {name: self.number(name, None) for name in products.NOTE_NUMBERS}
        fields |= {name: self._read(name, read_flag, self._cell(name)) for name in products.NOTE_FLAGS}
        fields |= {
            "payment_times": self._times("payment_times") or None,
            "knock_in_times": self._watching("knock_in_times"),
        }
        for name in ("knock_in", "knock_in_times"):
            self._needed(name, fields[name])
        note = Autocallable(**{name: value for name, value in fields.items() if value is not None})
        return note.each(len(self._spots)).item(), note.notional.item()

    def barrier(self, knocks_in: bool, maturity: float) -> Barrier:
        levels = {side: [self._level(side, k) for k in range(1, len(self._spots) + 1)] for side in ("lower", "upper")}
        if not any(level for side in levels.values() for level in side):
            raise _ColumnError("lower1", "a barrier needs a level in one of lower1..3 and upper1..3")
        checked = KnockOut(**levels, times=self._watching("barrier_times") or terms.CONTINUOUS, rebate=self._rebate())
        terms.check_watching("barrier_times", checked.times, np.array(maturity))
        lower, upper = (tuple(side.tolist()) for side in (checked.lower, checked.upper))
        return Barrier(knocks_in, lower, upper, terms.as_key(checked.times), checked.rebate.item())

    def start(self, maturity: float) -> float:
        times = self._needed("exercise_start", self._times("exercise_start"))
        if len(times) > 1 or not 0 <= times[0] <= maturity * (1 + 1e-12):
            raise _ColumnError("exercise_start", "it must be one time, from today to maturity")
        return times[0]

    def exercise_times(self, maturity: float) -> tuple[float, ...]:
        times = checks.increasing_times("exercise_times", self._times("exercise_times"), today=True)
        terms.check_watching("exercise_times", times, np.array(maturity))
        return tuple(times.tolist())

    def number(self, name: str, default: Any) -> Any:
        values = self._numbers(name)
        if len(values) > 1:
            raise _ColumnError(name, "it must be one number, not a list")
        return values[0] if values else default

    def checked(self, name: str, value: float) -> float:
        if not (rule := checks.RULES[name.rstrip("123")]).holds(np.array(value)):
            raise _ColumnError(name, rule.remedy)
        return value

    def refuse_near_misses(self, columns: tuple[str, ...]) -> None:
        for given, meant in self._conventions.terms.near_misses.items():
            if meant in columns and not is_blank(self._cell(given)):
                raise _ColumnError(given, f"the name is nearly {meant!r}; rename the column, or pass it with --keep")

    def _rebate(self) -> float:
        if has_fraction_sign(self._cell("rebate")):
            raise _ColumnError("rebate", "give it as an amount, not a percentage")
        return float(self.checked("rebate", self.number("rebate", 0.0)))

    def _level(self, family: str, asset: int) -> float | None:
        name = f"{family}{asset}"
        if (level := self.number(name, None)) is None:
            return None
        relative = has_fraction_sign(self._cell(name)) or self._conventions.terms.units[name].places
        if relative and self._spots[asset - 1] > guards.LARGEST_PERFORMANCE:
            raise _ColumnError(name, "it is a percentage and the spot is not; give it in the spot's units")
        return self.checked(name, level)

    def _watching(self, name: str) -> str | list[float] | None:
        cell = self._cell(name)
        word = self._read(name, clean, cell) if isinstance(cell, str) else ""
        return word if word in terms.WATCHING else self._times(name, ", or continuous, daily or maturity") or None

    def _times(self, name: str, or_else: str = "") -> list[float]:
        def read(part: Any) -> float:
            unit = years_in(self._conventions.terms.units[name], DAYS_A_YEAR[self._conventions.day_count])
            return read_time(part, self._conventions.further_marks[name], self._conventions, unit)

        try:
            return self._list(name, read)
        except _ColumnError as error:
            raise _ColumnError(
                name, f"{error.args[1]}{or_else * str(error.args[1]).startswith('write years')}"
            ) from None

    def _numbers(self, name: str) -> list[Any]:
        def read(part: Any) -> float | None:
            try:
                return parse_number(
                    part, self._conventions.further_marks[name], self._conventions.terms.units[name].places
                )
            except NotAvailableError:
                # A level may be none. Any other N/A is a number that went missing.
                if name.startswith(("call_level", "lower", "upper")) and str(part).strip().lower() in ("none", "-"):
                    return None
                raise

        return self._list(name, read)

    def _list(self, name: str, read: Callable[[Any], Any]) -> list[Any]:
        parts = ["none" if part is None else part for part in parts_of(self._cell(name))]
        if any(map(is_blank, parts)):
            raise _ColumnError(
                name, "the list has an empty entry" + "; write none for no call" * (name == "call_level")
            )
        return [self._read(name, read, part) for part in parts]

    def _read(self, name: str, read: Callable[[Any], Any], cell: Any) -> Any:
        try:
            return read(cell)
        except CellError as error:
            raise _ColumnError(name, error) from None

    def _cell(self, name: str) -> Any:
        if name in self._conventions.terms.doubled:
            raise _ColumnError(name, "two columns have this name; remove or rename one")
        cells = self._reader.cells(name)
        return None if cells is None else cells[self._position]

    @staticmethod
    def _needed(name: str, value: Any) -> Any:
        if value is None or value == []:
            raise _ColumnError(name, "this row needs it")
        return value
