"""Cells that hold a time, or a yes or no."""

from datetime import date
from typing import Any

import numpy as np

from ...api import guards
from .lives import looks_like_time, years_until
from .numbers import CellError, Marks, clean, parse_number
from .reader import Conventions

_YES, _NO = ("yes", "y", "true", "1", "1.0", "x"), ("no", "n", "false", "0", "0.0", "")


def read_time(cell: Any, marks: Marks, conventions: Conventions, years: float = 1.0) -> float:
    """From a number of units that are `years` long, a tenor or a date."""
    if isinstance(cell, date | np.datetime64):
        return years_until(cell, conventions)
    try:
        time = parse_number(cell, marks) * years
    except CellError:
        if not looks_like_time(cell):
            raise CellError("write years, a tenor such as 6M, or a date; and | between the entries of a list") from None
        return years_until(cell, conventions)
    if time > guards.LONGEST_LIFE:
        raise CellError("it is read as years, but looks like a number of days or a date; write 90D, or 2027-03-04")
    return max(time - conventions.elapsed, 0) if time > 0 else time


def read_flag(cell: Any) -> bool:
    if (word := clean(cell)) not in (*_YES, *_NO):
        raise CellError("write yes or no")
    return word in _YES
