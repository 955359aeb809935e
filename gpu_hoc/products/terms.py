"""The terms of one contract beyond those of a plain call or put, checked, in a form that can be a dictionary's key."""

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from ..support import checks
from ..support.checks import Array
from ..support.errors import InputError

Numbers = tuple[float, ...]
CONTINUOUS, DAILY, AT_MATURITY = WATCHING = "continuous", "daily", "maturity"
DAYS_WATCHED = 252  # a year


class Barrier(NamedTuple):
    knocks_in: bool
    lower: Numbers  # for each asset; 0 for none
    upper: Numbers  # infinite for none
    times: str | Numbers
    rebate: float
    knocked: bool = False  # before today


class OptionTerms(NamedTuple):
    barrier: Barrier | None = None
    start: float = 0.0  # of American exercise


class NoteTerms(NamedTuple):
    """For a notional of 1. The first six have one value a date."""

    times: Numbers
    payment_times: Numbers
    coupon: Numbers
    coupon_level: Numbers
    call_level: Numbers  # infinite for no call
    call_coupon: Numbers
    initial: Numbers
    knock_in_times: str | Numbers
    knock_in: float
    missed: float
    final_coupon: float
    put_strike: float
    memory: bool
    knocked_in: bool
    issuer_call: bool
    issuer_call_times: Numbers | None = None  # some of `times`; None for all but the last

    @property
    def choice_times(self) -> Numbers:
        return (self.times[:-1] if self.issuer_call_times is None else self.issuer_call_times) * self.issuer_call

    def coupons_times(self, factor: float) -> "NoteTerms":
        each = {name: tuple(factor * value for value in getattr(self, name)) for name in ("coupon", "call_coupon")}
        return self._replace(missed=factor * self.missed, final_coupon=factor * self.final_coupon, **each)  # type: ignore[arg-type]


def watching_times(field: str, value: Any) -> str | Array:
    if not isinstance(value, str):
        return checks.increasing_times(field, value, today=True)
    if (word := value.strip().lower()) not in WATCHING:
        raise InputError(f"{field} is {value!r}: it must be 'continuous', 'daily', 'maturity' or a list of times")
    return word


def check_watching(field: str, times: str | Array, maturity: Array) -> None:
    if not isinstance(times, str):
        remedy = f"it must not come before the last of {field}, {times[-1]:g}"
        checks.require(times[-1] <= maturity * (1 + 1e-12), "maturity", maturity, remedy)
    elif times == DAILY:
        remedy = f"{field} is daily, and at most {checks.MAX_DATES:,} dates are watched"
        checks.require(maturity * DAYS_WATCHED <= checks.MAX_DATES, "maturity", maturity, remedy)


def levels(field: str, value: Any, none: float, like: str | None = None) -> Array:
    """Checked numbers, with `none` for each None."""
    if value is None:
        return np.array(none)
    given = np.array(value, dtype=object) if not hasattr(value, "dtype") or value.dtype == object else value
    absent = (given == None) | (given == none)  # noqa: E711
    found = np.where(absent, none, checks.numbers(field, np.where(absent, 0, given), like))
    found.flags.writeable = False
    return found


def as_key(times: str | Array) -> str | Numbers:
    return times if isinstance(times, str) else tuple(times.tolist())


def each_of(make: Any, single: dict[str, Array], listed: dict[str, tuple[Array, int]]) -> Array:
    """An array of objects, make(**fields), over the fields' common batch. A listed field has a tuple of its length."""
    shape, columns = columns_of(single, listed)
    return in_shape(
        (make(**dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True)), shape
    )


def columns_of(
    single: dict[str, Array], listed: dict[str, tuple[Array, int]]
) -> tuple[tuple[int, ...], dict[str, list[Any]]]:
    """The fields' common batch, and each one's value for each contract in it."""
    shapes = {name: array.shape for name, array in single.items()}
    shape = checks.common_shape(shapes | {name: array.shape[:-1] for name, (array, _) in listed.items()})
    count, columns = math.prod(shape), {}
    for name, array in single.items():
        columns[name] = [array.item()] * count if array.size == 1 else np.broadcast_to(array, shape).ravel().tolist()
    for name, (array, length) in listed.items():
        if math.prod(array.shape[:-1]) == 1:
            columns[name] = [tuple(np.broadcast_to(array.ravel(), length).tolist())] * count
            continue
        rows = np.broadcast_to(array, (*shape, length)).reshape(-1, length)
        is_one_value = (rows == rows[:, :1]).all()
        columns[name] = list(zip(*([rows[:, 0].tolist()] * length if is_one_value else rows.T.tolist()), strict=True))
    return shape, columns


def records_of(record: Any, columns: Mapping[str, Iterable[Any]], **shared: Any) -> Iterator[Any]:
    """NamedTuples. A field with no column is shared, or else has its default."""
    shared = record._field_defaults | shared
    each = (columns[name] if name in columns else repeat(shared[name]) for name in record._fields)
    return map(partial(tuple.__new__, record), zip(*each, strict=False))


def in_shape(objects: Iterable[Any], shape: tuple[int, ...]) -> Array:
    return np.fromiter(objects, dtype=object, count=math.prod(shape)).reshape(shape)
