"""Dates and times as people write them, and the years between two. One that could be read two ways is refused."""

import functools
import re
from datetime import date, datetime, time, timedelta, timezone
from typing import Any, NamedTuple

from ...markets.calendars import DAYS_A_YEAR, days_between
from .numbers import CellError, clean

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_TIME = re.compile(r"[t ,]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(z|utc|gmt|[-+]\d\d:?\d\d)?$")
_REMEDY = "write the date as 2027-03-04"


class PastDateError(CellError):
    """A time that has passed."""


class Moment(NamedTuple):
    day: date
    clock: timedelta | None = None  # since midnight
    offset: timedelta | None = None  # from UTC

    def __str__(self) -> str:
        if self.clock is None:
            return str(self.day)
        moment = datetime.combine(self.day, time(), None if self.offset is None else timezone(self.offset))
        return str(moment + self.clock)


def parse_moment(cell: Any, order: str | None = None) -> Moment | None:
    """None for an empty cell. `order` is "dmy" or "mdy", for dates such as 03/04/2027."""
    text = clean(cell)
    if not text:
        return None
    if isinstance(cell, datetime):
        clock = datetime.combine(date.min, cell.time()) - datetime.min
        return Moment(cell.date(), clock or None, cell.utcoffset())
    if isinstance(cell, date):
        return Moment(cell)
    text = _WEEKDAY.sub("", text)
    if match := _TIME.search(text):
        return Moment(_parse_day(text[: match.start()], order), *_parse_clock(match))
    return Moment(_parse_day(text, order))


@functools.lru_cache(maxsize=1 << 14)
def shown_order(cell: str) -> str | None:
    """Gives "dmy" or "mdy" for a date that can be read in that order alone."""
    readings = {}
    for order in (None, "dmy", "mdy"):
        try:
            readings[order] = parse_moment(cell, order)
        except CellError:
            continue
    return next(filter(None, readings)) if None in readings and len(readings) == 2 else None


def years_between(start: Moment, end: Moment, day_count: str) -> float:
    """Whole days, unless both have a time of day. Exports write a bare date as midnight, so that is none."""
    days: float = (end.day - start.day).days
    hours = timedelta(0)
    if start.clock is not None and end.clock:
        hours = end.clock - start.clock
        if start.offset is not None and end.offset is not None:
            hours -= end.offset - start.offset
    if timedelta(days) + hours < timedelta(0):
        raise PastDateError(f"it is before the valuation date, {start}")
    days = days_between(start.day, end.day, day_count) if days >= 0 else days
    return max(days + hours / timedelta(1), 0) / DAYS_A_YEAR[day_count]


def looks_like_date(number: float) -> bool:
    """Whether a number is a spreadsheet's day number or a date such as 20270315, in about this century."""
    return 20_000 <= number < 110_000 or 19_000_000 <= number < 22_000_000


def _parse_clock(match: re.Match[str]) -> tuple[timedelta, timedelta | None]:
    hour, minute, second, half, zone = int(match[1]), int(match[2]), float(match[3] or 0), match[4], match[5]
    if half and hour <= 12:
        hour = hour % 12 + 12 * (half == "pm")
    clock = timedelta(hours=hour, minutes=minute, seconds=second)
    offset = None if zone is None else timedelta(0)
    if zone and zone[0] in "+-":
        offset = int(zone[0] + "1") * timedelta(hours=int(zone[1:3]), minutes=int(zone[-2:]))
    if clock > timedelta(1) or minute > 59 or abs(offset or timedelta(0)) >= timedelta(1):
        raise CellError("there is no such time of day; write it as 17:30")
    return clock, offset


def _parse_day(text: str, order: str | None) -> date:
    if re.fullmatch(r"\d{5}([.,]\d+)?", text):
        raise CellError(f"a spreadsheet's day number depends on its date system; format it as a date, or {_REMEDY}")
    if re.fullmatch(r"(19|20|21)\d{6}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    parts = re.findall(r"\d+|[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b|\bof\b", " ", text))
    words = [part for part in parts if part.isalpha()]
    if len(parts) != 3 or len(words) > 1:
        raise CellError(_REMEDY)
    if words:
        months = [n for n, name in enumerate(_MONTHS.split(), 1) if name.startswith(words[0])]
        if len(words[0]) < 3 or not months:
            raise CellError(_REMEDY)
        first, second = (part for part in parts if part.isdigit())
        year, day = (first, second) if len(first) == 4 else (second, first)
        return _date(year, months[0], int(day))
    if len(parts[0]) == 4:
        return _date(parts[0], int(parts[1]), int(parts[2]))
    a, b, year = int(parts[0]), int(parts[1]), parts[2]
    if order is None:
        # With a short year, 27/03/04 could also put the year first.
        if (a != b and max(a, b) <= 12) or (len(year) == 2 and a > 12 and a != int(year) and int(year) <= 31):
            raise CellError(
                f"the order of day, month and year is ambiguous; {_REMEDY}, or give --date-order dmy or mdy"
            )
        order = "mdy" if b > 12 else "dmy"
    return _date(year, a, b) if order == "mdy" else _date(year, b, a)


def _date(year: str, month: int, day: int) -> date:
    if len(year) not in (2, 4):
        raise CellError(_REMEDY)
    try:
        return date(int(year) + 2000 * (len(year) == 2), month, day)
    except (ValueError, OverflowError):
        raise CellError(f"there is no such day; {_REMEDY}") from None
