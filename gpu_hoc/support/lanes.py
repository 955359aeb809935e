"""Numbers that differ among contracts, so that code which is written for one contract can plan thousands at once.

Lanes stand in for a float, and have one value for each contract. Arithmetic works on all of them. Whatever needs one
answer, such as an `if`, gets it if they agree. If they do not, it raises DisagreementError, and the caller starts again
with each part. So every contract gets the plan that it would get alone, and code that knows nothing of Lanes is still
right, though it may be left with one contract at a time. The functions below spare it that.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from itertools import chain, pairwise
from typing import Any

import numpy as np

from .checks import Array


def alike(answers: Array) -> list[Array]:
    """From a row for each contract: the contracts that give each answer, in order."""
    rows = np.ascontiguousarray(answers).reshape(len(answers), -1)
    order = np.lexsort(rows.T)
    return np.split(order, np.flatnonzero((rows[order[1:]] != rows[order[:-1]]).any(axis=1)) + 1)


class DisagreementError(Exception):
    def __init__(self, answers: Array) -> None:
        self.parts = alike(answers)


class PartingError(DisagreementError):
    """The contracts keep their plan, and go on with it in parts."""


def agreed(answers: Array, error: type[DisagreementError] = DisagreementError) -> Any:
    """The one row that all have."""
    if len(answers) > 1 and (answers != answers[0]).any():
        raise error(answers)
    return answers[0]


def _binary(function: Callable[[Any, Any], Any], swapped: bool = False) -> Callable[["Lanes", Any], "Lanes"]:
    if swapped:
        return lambda self, other: Lanes(function(other, self.values))
    return lambda self, other: Lanes(function(self.values, plain(other)))


class Lanes:
    __slots__ = ("_hash", "values")

    def __init__(self, values: Array) -> None:
        self.values, self._hash = values, 0

    __add__ = __radd__ = _binary(operator.add)
    __mul__ = __rmul__ = _binary(operator.mul)
    __sub__, __rsub__ = _binary(operator.sub), _binary(operator.sub, swapped=True)
    __truediv__, __rtruediv__ = _binary(operator.truediv), _binary(operator.truediv, swapped=True)
    __floordiv__ = _binary(operator.floordiv)
    __and__ = __rand__ = _binary(operator.and_)
    __pow__ = _binary(operator.pow)
    __lt__, __le__, __gt__, __ge__ = map(_binary, (operator.lt, operator.le, operator.gt, operator.ge))

    def __eq__(self, other: Any) -> Any:
        # A cache may hold the lanes of other contracts.
        return np.shape(plain(other)) in ((), self.values.shape) and Lanes(self.values == plain(other))

    def __ne__(self, other: Any) -> Any:
        return Lanes(self.values != plain(other))

    def __hash__(self) -> int:
        """As a key, they meet only lanes that are the same throughout."""
        self._hash = self._hash or hash((len(self.values), *self.values[:: max(len(self.values) // 8, 1)].tolist()))
        return self._hash

    def __neg__(self) -> "Lanes":
        return Lanes(-self.values)

    def __abs__(self) -> "Lanes":
        return Lanes(np.abs(self.values))

    def __ceil__(self) -> "Lanes":
        return Lanes(np.ceil(self.values))

    def __floor__(self) -> "Lanes":
        return Lanes(np.floor(self.values))

    def __round__(self, digits: int) -> "Lanes":
        return Lanes(self.values.round(digits))

    def __bool__(self) -> bool:
        if 0 < (count := np.count_nonzero(self.values)) < len(self.values):
            raise DisagreementError(self.values != 0)
        return bool(count)

    def __float__(self) -> float:
        return float(agreed(self.values))

    def __array__(self, *_: Any, **__: Any) -> Array:
        return np.asarray(float(self))

    def __array_ufunc__(self, function: Any, _: str, *operands: Any) -> "Lanes":
        return Lanes(function(*map(plain, operands)))


def lanes_of(values: Array, fewest: int = 2) -> Any:
    """From a value for each contract, or a tuple of them from a row for each. It is a float if all are the same.

    Contracts that differ are parted at once, unless they are the `fewest` that repay planning together.
    """
    if values.ndim > 1:
        return tuple(values[0].tolist() if len(values) == 1 else (lanes_of(own, fewest) for own in values.T))
    if len(values) == 1 or (values == values[0]).all():
        return values[0].item()
    if len(values) < fewest:
        raise DisagreementError(values)
    return Lanes(np.ascontiguousarray(values, dtype=float))


def lanes_in(items: Sequence[Any], fewest: int = 2) -> Any:
    """The same for numbers, or for tuples of them at any depth. What is no number must be the same for all."""
    if items.count(first := items[0]) == len(items):
        return first
    if not isinstance(first, tuple):
        return lanes_of(np.array(items), fewest)
    columns = list(zip(*items, strict=True))
    if hasattr(first, "_make"):
        return first._make(lanes_in(column, fewest) for column in columns)
    # A term that is the same on every date gets the same lanes, which spares comparing them.
    parts = [lanes_in(columns[0], fewest)]
    for before, column in pairwise(columns):
        parts.append(parts[-1] if column == before else lanes_in(column, fewest))
    return tuple(parts)


def plain(number: Any) -> Any:
    """An array of the lanes, or else the number itself."""
    return number.values if type(number) is Lanes else number


def of_the_first(numbers: Any) -> Any:
    """The first contract's own, from a number or from tuples of them."""
    if isinstance(numbers, tuple):
        return getattr(numbers, "_make", tuple)(map(of_the_first, numbers))
    return numbers.values[0].item() if type(numbers) is Lanes else numbers


def apart(rows: Sequence[tuple[Any, ...]]) -> tuple[Array, list[tuple[int, int, Array]]]:
    """The first contract's table of numbers; and the row, the column and the values of any Lanes in it."""
    if Lanes not in map(type, chain.from_iterable(rows)):
        return np.array(rows, dtype=float), []
    each = ((row, column, number) for row, own in enumerate(rows) for column, number in enumerate(own))
    lanes = [(row, column, number.values) for row, column, number in each if type(number) is Lanes]
    firsts = [[number.values[0] if type(number) is Lanes else number for number in own] for own in rows]
    return np.array(firsts, dtype=float), lanes


def have_lanes(numbers: tuple[Any, ...]) -> bool:
    """At any depth."""
    return Lanes in map(type, numbers) or any(have_lanes(each) for each in numbers if isinstance(each, tuple))


def stacked(numbers: Sequence[Any]) -> Array:
    """With a row for each contract, or one for all if they have no lanes."""
    if Lanes not in map(type, numbers):
        return np.array([numbers], dtype=float)
    return np.column_stack(np.broadcast_arrays(*map(plain, numbers))).astype(float, copy=False)


def as_float(number: Any) -> float:
    """Python's own, which is quicker than NumPy's. Lanes stay."""
    return number if type(number) is Lanes else float(number)  # type: ignore[return-value]


def _each_lane(of_one: Callable[[float], Any], of_many: Any) -> Callable[[float], Any]:
    return lambda number: of_many(number) if type(number) is Lanes else of_one(number)


exp = _each_lane(math.exp, np.exp)
log = _each_lane(math.log, np.log)
sqrt = _each_lane(math.sqrt, np.sqrt)
asinh = _each_lane(math.asinh, np.arcsinh)
isfinite = _each_lane(math.isfinite, lambda number: bool(np.isfinite(number)))
isinf = _each_lane(math.isinf, lambda number: bool(np.isinf(number)))


def hypot(one: float, other: float) -> float:
    return sqrt(one * one + other * other)


def larger(one: Any, other: Any) -> float:
    if type(one) is Lanes or type(other) is Lanes:
        return np.maximum(one, other)
    return other if other > one else one


def smaller(one: Any, other: Any) -> float:
    if type(one) is Lanes or type(other) is Lanes:
        return np.minimum(one, other)
    return other if other < one else one


def largest(numbers: Iterable[float]) -> float:
    return functools.reduce(larger, numbers)


def smallest(numbers: Iterable[float]) -> float:
    return functools.reduce(smaller, numbers)
