"""Dates as people write them. One that could be read two ways is refused."""

import re
from datetime import date, datetime
from typing import Any

from .numbers import CellError, clean

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_TIME = re.compile(r"[t ,]+\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([ap]m)? ?(z|utc|gmt|[-+]\d\d:?\d\d)?$")
_REMEDY = "write the date as 2027-03-04"


def parse_date(cell: Any, order: str | None = None) -> date | None:
    """None for an empty cell. `order` is "dmy" or "mdy", for dates such as 03/04/2027."""
    text = clean(cell)
    if not text:
        return None
    if isinstance(cell, date):
        return cell.date() if isinstance(cell, datetime) else cell
    text = _TIME.sub("", _WEEKDAY.sub("", text))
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
