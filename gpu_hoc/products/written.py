"""Times as a Python user may write them: dates, tenors and schedules. They become years once the market is known."""

import re
from collections.abc import Callable, Sequence
from datetime import date
from typing import Any

import numpy as np

from ..markets.calendars import DAYS_A_YEAR, as_date, is_period, lag_of
from ..support.errors import InputError
from .diary import Diary

_TENOR_PART = re.compile(r"(\d+(?:\.\d+)?)\s*([dwmy])\s*", re.IGNORECASE)


class Written:
    """A contract, or a part of one, that keeps its arguments as they came if any of its times is not in years."""

    written: dict[str, Any] | None = None

    def _keep_if_written(self, arguments: dict[str, Any], times: Sequence[Any], anyway: bool = False) -> bool:
        if not (anyway or any(map(is_written, times))):
            return False
        arguments = {name: value for name, value in arguments.items() if name not in ("self", "__class__")}
        for name, value in {**arguments, "written": arguments}.items():
            object.__setattr__(self, name, value)
        return True

    def _require_years(self) -> None:
        if self.written:
            raise InputError("this contract has dates or tenors, which need a market: give its times in years")


def is_written(given: Any) -> bool:
    if isinstance(given, float | int) or given is None:
        return False
    if isinstance(given, Written):
        return given.written is not None
    if isinstance(given, str):
        return is_period(given) or lag_of(given) is not None or _is_tenor(given) or as_date(given) is not None
    if hasattr(given, "dtype") and getattr(given.dtype, "kind", "O") not in "OMU":
        return False
    if isinstance(given, date | np.datetime64):
        return True
    return hasattr(given, "__len__") and not isinstance(given, dict | bytes) and any(map(is_written, _entries(given)))


def date_argument(name: str, given: Any, today: date) -> date | None:
    if isinstance(given, str) and given.strip().lower() == "today":
        return today
    if (day := as_date(given)) is None and given is not None:
        raise InputError(f"{name} is {given!r}: it must be a date, or text such as 2027-03-15")
    return day


def schedule_of(
    given: Any, diary: Diary, expiry: date | None, observations: Callable[[], list[date]]
) -> list[date] | None:
    """The dates of "every 3M", or of "+3BD" after the `observations`. None for anything else."""
    if is_period(given):
        if not (diary.start and expiry):
            raise InputError(f"{given.strip()!r} runs from start to expiry: give both as dates")
        return diary.calendar.schedule(given, diary.start, expiry)
    if (lag := lag_of(given)) is not None:
        return [diary.calendar.after(day, lag) for day in observations()]
    return None


def years_of(name: str, given: Any, diary: Diary | None, day_count: str) -> Any:
    """From today, in the shape of `given`."""

    def years(one: Any) -> float:
        if day := as_date(one):
            if diary is None:
                raise InputError(f"{name} has a date, so the market needs one: give Market(..., date=)")
            return diary.years(day)
        if isinstance(one, str) and _is_tenor(one):
            year = DAYS_A_YEAR[day_count]
            units = {"d": 1 / year, "w": 7 / year, "m": 1 / 12, "y": 1}
            return sum(float(size) * units[unit.lower()] for size, unit in _TENOR_PART.findall(one))
        if isinstance(one, str) or not isinstance(one, int | float | np.number) or not one >= 0:
            raise InputError(f"{name} has {one!r}: a time is years from today, a tenor such as 6M, or a date")
        return float(one)

    shape = () if isinstance(given, str) else np.shape(given)
    return np.reshape(list(map(years, _entries(given))), shape)


def _entries(given: Any) -> list[Any]:
    if isinstance(given, np.ndarray):
        return list(given.flat)
    if isinstance(given, str | bytes) or not hasattr(given, "__len__"):
        return [given]
    return [entry for each in given for entry in _entries(each)]


def _is_tenor(text: str) -> bool:
    return bool(re.fullmatch(f"(?:{_TENOR_PART.pattern})+", text.strip(), re.IGNORECASE))
