"""Day counts, business days and schedules. Holidays come from the exchange_calendars package."""

import functools
import re
from calendar import monthrange
from datetime import date, datetime, timedelta
from difflib import get_close_matches
from itertools import count
from typing import Any

import numpy as np

from ..support import checks
from ..support.errors import InputError

DAYS_A_YEAR = {"act/365": 365, "act/360": 360, "30/360": 360}
_PERIOD = re.compile(r"every\s*(\d+)\s*(d|w|m|y)(?:ays?|eeks?|onths?|ears?)?", re.IGNORECASE)
_LAG = re.compile(r"(?:t\s*)?\+\s*(\d{1,3})\s*bd", re.IGNORECASE)
_MONTHS = {"m": 1, "y": 12}
_DAYS = {"d": 1, "w": 7}
_FRIDAY = 4


def days_between(start: date, end: date, day_count: str) -> int:
    """As the day count has them. `end` is not before `start`."""
    if day_count != "30/360":
        return (end - start).days
    # The bond basis: a 31st that ends the period counts as the 30th only if the first day does.
    first = min(start.day, 30)
    last = min(end.day, 30) if first == 30 else end.day
    return 360 * (end.year - start.year) + 30 * (end.month - start.month) + last - first


def as_date(given: Any) -> date | None:
    """From a date of Python, NumPy or pandas, or text such as 2027-03-15. None for anything else."""
    if isinstance(given, np.datetime64):
        given = given.astype("datetime64[D]").item()
    if isinstance(given, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", given := given.strip()):
        try:
            return date.fromisoformat(given)
        except ValueError as error:
            raise InputError(f"{given!r} is no date: {error}") from None
    if not isinstance(given, date) or given != given:  # pandas has a date that is not one
        return None
    return given.date() if isinstance(given, datetime) else given


def is_period(given: Any) -> bool:
    """Whether it reads like "every 3M"."""
    return isinstance(given, str) and bool(_PERIOD.fullmatch(given.strip()))


def lag_of(given: Any) -> int | None:
    """The number of business days in "+3BD"."""
    match = _LAG.fullmatch(given.strip().removeprefix("'")) if isinstance(given, str) else None
    return int(match[1]) if match else None


class Calendar:
    """The days on which each of some exchanges is open. With none, the weekdays."""

    def __init__(self, codes: str = "") -> None:
        self.codes = tuple(filter(None, re.split(r"[\s|,+]+", codes.upper())))
        for code in self.codes:
            _check_code(code)

    def is_open(self, day: date) -> bool:
        if not self.codes:
            return day.weekday() <= _FRIDAY
        return all(day in _sessions(code, day.year) for code in self.codes)

    def following(self, day: date) -> date:
        while not self.is_open(day):
            day += timedelta(1)
        return day

    def after(self, day: date, business_days: int) -> date:
        for _ in range(business_days):
            day = self.following(day + timedelta(1))
        return day

    def between(self, start: date, end: date) -> list[date]:
        """The business days after `start`, up to and with `end`."""
        return list(filter(self.is_open, (start + timedelta(n + 1) for n in range((end - start).days))))

    def schedule(self, period: str, start: date, expiry: date) -> list[date]:
        """Each date is counted from `start`, and then moved. A last period that is not whole ends at `expiry`."""
        match = _PERIOD.fullmatch(period.strip())
        assert match
        size, unit, days = int(match[1]), match[2].lower(), set[date]()
        if not size or expiry <= start:
            raise InputError(f"{period!r} from {start} to {expiry} has no date")
        for number in count(1):
            steps = number * size
            day = (
                _months_after(start, steps * _MONTHS[unit])
                if unit in _MONTHS
                else start + timedelta(steps * _DAYS[unit])
            )
            days.add(self.following(min(day, expiry)))
            if day >= expiry:
                break
            if number > checks.MAX_DATES:
                raise InputError(f"{period!r} from {start} to {expiry} has over {checks.MAX_DATES:,} dates")
        return sorted(days)


def _months_after(day: date, months: int) -> date:
    year, month = divmod(12 * day.year + day.month - 1 + months, 12)
    year = min(year, date.max.year)
    return date(year, month + 1, min(day.day, monthrange(year, month + 1)[1]))


def _library() -> Any:
    try:
        import exchange_calendars
    except ImportError:
        raise InputError('a calendar needs exchange_calendars: in a clone, run pip install ".[calendars]"') from None
    return exchange_calendars


def _check_code(code: str) -> None:
    if code not in (known := _library().get_calendar_names()):
        close = "".join(f"; perhaps {each} is meant" for each in get_close_matches(code, known, 1))
        raise InputError(f"there is no calendar {code!r}: give an exchange's code, such as XNYS{close}")


@functools.cache
def _sessions(code: str, year: int) -> frozenset[date]:
    try:
        sessions = _library().get_calendar(code, start=f"{year}-01-01", end=f"{year}-12-31").sessions
    except ValueError as error:
        raise InputError(f"the calendar {code} has no holidays for {year}: {error}") from None
    return frozenset(sessions.date)
