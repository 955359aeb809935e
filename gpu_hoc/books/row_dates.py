"""The times in one row of a book: years, tenors, dates that may be past, and schedules."""

from collections.abc import Callable, Sequence
from datetime import date
from typing import Any

import numpy as np

from ..markets.calendars import DAYS_A_YEAR, Calendar, is_period, lag_of
from ..markets.fixings import no_closes
from ..products.diary import Diary
from ..products.written import schedule_of
from ..support.errors import InputError
from .cells.dates import PastDateError, parse_moment
from .cells.numbers import CellError, Marks
from .cells.reader import Conventions
from .cells.times_and_flags import read_time
from .cells.units import years_in
from .formats.sheet import is_blank, parts_of


class ColumnError(Exception):
    """Its arguments are the column and the remedy."""


class RowDates:
    """Until `open_diary`, times are from today and none may be past. After it they are from the diary's first date."""

    def __init__(self, cell: Callable[[str], Any], marks: Callable[[str], Marks], conventions: Conventions) -> None:
        self._cell, self._marks, self._conventions = cell, marks, conventions
        self.diary: Diary | None = None
        self.has_tenors = False

    def open_diary(self, columns: Sequence[str], assets: int) -> None:
        """`columns` are all that hold the row's times."""
        conventions, cell = self._conventions, self._cell
        assert conventions.valuation
        names = [
            f"asset {k}" if is_blank(name := cell(f"asset{k}")) else str(name).strip() for k in range(1, assets + 1)
        ]
        try:
            calendar = Calendar("" if is_blank(code := self._own("calendar")) else str(code))
        except InputError as error:
            raise ColumnError("calendar", error) from None
        closes = list(map(conventions.closes_of or no_closes, names))
        today, days = conventions.valuation.day, (self.day("start"), self.day("as_of"))
        self.diary = Diary(today, conventions.day_count, closes, *days, calendar, conventions.cash_since)
        for name in columns:
            self._from_today(name)

    def times(self, name: str) -> list[float]:
        age = self.diary.age if self.diary else 0.0
        return [max(time + age, 0) if self.diary else time for time in self._from_today(name)]

    def life(self, years: float) -> float:
        """From what the book's reader found, which is negative for a date that is past."""
        if self.diary is None:
            return years
        return self.diary.age + (self.diary.years(expiry) if years < 0 and (expiry := self.expiry()) else years)

    def expiry(self) -> date | None:
        """If the row gives its maturity as a date."""
        for name in ("expiry", "maturity"):
            try:
                if moment := parse_moment(self._cell(name), self._conventions.date_order):
                    return moment.day
            except CellError:
                continue
        return None

    def day(self, name: str) -> date | None:
        assert self._conventions.valuation
        if str(cell := self._own(name)).strip().lower() == "today":
            return self._conventions.valuation.day
        try:
            moment = None if is_blank(cell) else parse_moment(cell, self._conventions.date_order)
        except CellError as error:
            raise ColumnError(name, error) from None
        return moment and moment.day

    def _own(self, name: str) -> Any:
        return None if name in self._conventions.kept else self._cell(name)

    def _from_today(self, name: str) -> list[float]:
        cell = self._cell(name)
        try:
            if is_period(cell) or lag_of(cell) is not None:
                return self._scheduled(name, cell)
            if any(map(is_blank, parts := parts_of(cell))):
                raise CellError("the list has an empty entry")
            return [self._one(name, part) for part in parts]
        except (CellError, InputError) as error:
            raise ColumnError(name, error) from None

    def _scheduled(self, name: str, cell: str) -> list[float]:
        if (diary := self.diary) is None:
            raise CellError("a schedule needs --valuation-date (valuation_date= in Python)")
        if name == "times" and not is_period(cell):
            raise CellError("business days are counted from times; write dates, or every 3M")
        days = schedule_of(cell, diary, self.expiry(), lambda: list(map(diary.day_of, self._from_today("times"))))
        return list(map(diary.years, days or ()))

    def _one(self, name: str, part: Any) -> float:
        conventions = self._conventions
        unit = years_in(conventions.terms.units[name], DAYS_A_YEAR[conventions.day_count])
        try:
            time = read_time(part, self._marks(name), conventions, unit)
        except PastDateError:
            if self.diary is None:
                raise
            time = -np.inf
        if self.diary is None:
            return time
        try:
            moment = parse_moment(part, conventions.date_order)
        except CellError:
            if time < 0:
                raise CellError("it must not be negative; give a past time as a date") from None
            self.has_tenors = True
            return time
        assert moment
        return max(time, self.diary.years(moment.day)) if time < 0 or moment.clock else self.diary.years(moment.day)
