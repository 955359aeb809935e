"""Each asset's past closes."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from ..support.checks import Array
from ..support.errors import InputError
from .calendars import as_date

_LONG = ("date", "asset", "close")


@dataclass(frozen=True, eq=False)
class Closes:
    """`days` are increasing ordinals. A day with two different closes has NaN."""

    name: str
    days: Array
    values: Array

    @classmethod
    def of(cls, name: str, days: Array, values: Array) -> "Closes":
        """In any order. A value that is NaN or not positive is no close."""
        given = np.isfinite(values) & (values > 0)
        days, values = days[given], values[given]
        distinct, first, which = np.unique(days, return_index=True, return_inverse=True)
        kept = values[first]
        kept[which[values != values[first][which]]] = np.nan
        return cls(name, distinct, kept)

    def on(self, day: date) -> float | None:
        last = self.latest(day)
        return last[1] if last and last[0] == day else None

    def latest(self, day: date) -> tuple[date, float] | None:
        """The last close up to and with that day."""
        if (place := int(self.days.searchsorted(day.toordinal(), "right")) - 1) < 0:
            return None
        found = date.fromordinal(self.days[place])
        if np.isnan(self.values[place]):
            raise InputError(f"the fixings have two different closes of {self.name} on {found}: remove one")
        return found, float(self.values[place])

    def next_after(self, day: date) -> date:
        place = int(self.days.searchsorted(day.toordinal(), "right"))
        return date.fromordinal(self.days[place]) if place < len(self.days) else date.max

    def between(self, start: date, end: date) -> Array:
        """From `start` to the day before `end`."""
        return self.values[slice(*self.days.searchsorted([start.toordinal(), end.toordinal()]))]


def no_closes(name: str) -> Closes:
    return Closes(name, np.zeros(0, dtype=int), np.zeros(0))


def read_closes(given: Any, names: tuple[str, ...] | None) -> tuple[Closes, ...]:
    """From a list with a mapping of dates to closes for each asset; or from a table, long or wide.

    Without `names`, a table's assets are taken in the order in which they first appear.
    """
    if isinstance(given, list | tuple) and all(isinstance(e, Closes) or hasattr(e, "items") for e in given):
        return tuple(
            own if isinstance(own, Closes) else _closes(names[k] if names else f"asset {k + 1}", list(own.items()))
            for k, own in enumerate(given)
        )
    found = _by_asset(_columns(given))
    for name in names or ():
        if name not in found:
            raise InputError(f"fixings has no closes of {name!r}")
    return tuple(_closes(name, found[name]) for name in names or found)


def _columns(table: Any) -> dict[str, list[Any]]:
    if isinstance(table, Mapping):
        return {str(name): list(cells) for name, cells in table.items()}
    if hasattr(table, "to_pydict"):
        return _columns(table.to_pydict())
    if not hasattr(table, "columns"):
        raise InputError(
            f"fixings is a {type(table).__name__}: give a table, or a list with each asset's closes by date; for a "
            "file, use read_market(..., fixings=)"
        )
    columns = {str(name): list(table[name]) for name in table.columns}
    has_dates = any(name.lower() == "date" for name in columns)
    return columns if has_dates else {"date": list(getattr(table, "index", ())), **columns}


def _by_asset(columns: dict[str, list[Any]]) -> dict[str, list[tuple[Any, Any]]]:
    own = {name.lower(): name for name in columns if name.lower() in _LONG}
    if "date" not in own or not columns[own["date"]]:
        raise InputError("fixings has no dates: give the columns date, asset and close, or date and one an asset")
    if len(own) < len(_LONG):
        days = columns.pop(own["date"])
        return {name: list(zip(days, cells, strict=True)) for name, cells in columns.items()}
    found: dict[str, list[tuple[Any, Any]]] = {}
    for day, asset, close in zip(*(columns[own[name]] for name in _LONG), strict=True):
        found.setdefault(str(asset), []).append((day, close))
    return found


def _closes(name: str, pairs: list[tuple[Any, Any]]) -> Closes:
    days = []
    for given, _ in pairs:
        if (day := as_date(given)) is None:
            raise InputError(f"fixings has {given!r} among the dates of {name}: give dates, or text such as 2027-03-15")
        days.append(day.toordinal())
    try:
        return Closes.of(name, np.array(days, dtype=int), np.array([close for _, close in pairs], dtype=np.float64))
    except (TypeError, ValueError):
        raise InputError(f"fixings has a close of {name} that is not a number") from None
