"""Rates, dividend yields and volatilities that depend on time."""

import math
from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..support import checks
from ..support.checks import Array
from ..support.errors import InputError
from .quotes import Quotes, same_length


@dataclass(frozen=True, eq=False, init=False)
class Curve(Quotes):
    """Quotes from today to each time, in years: zero rates, dividend yields or implied volatilities.

    The forward rate or variance is flat between the times, and the last one continues. `values` has the times on
    its last axis; any axes before that make a batch of curves. A quote to today accrues nothing, and is dropped.
    """

    times: Array
    values: Array

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        years = checks.increasing_times("Curve times", times, today=True)
        quotes = same_length("Curve values", checks.numbers("Curve values", values, "rate"), len(years))
        checks.require(years[-1:] > 0, "Curve times", years, "a curve needs a time after today, in years")
        first = int(years[0] == 0)
        self._hold(times=years[first:], values=quotes[..., first:])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[:-1]

    def one(self, position: tuple[int, ...]) -> "Curve":
        return Curve(self.times, self.values[position])

    @cached_property
    def typical(self) -> float:
        """The quote that is largest in size."""
        return float(self.values[np.abs(self.values).argmax()])

    @cached_property
    def constant_until(self) -> tuple[float, float]:
        changes = np.flatnonzero(self.values != self.values[0])
        return self.times[changes[0] - 1] if len(changes) else math.inf, self.values[0]

    def check_as_vol(self, field: str = "vol") -> None:
        checks.require(self.values >= 0, f"{field}: the curve's value", self.values, "it must not be negative")
        variance = self.values**2 * self.times
        if (falls := variance[1:] < variance[:-1] * (1 - 1e-12)).any():
            i = int(np.argmax(falls))
            raise FallingVarianceError(
                f"{field}: the forward variance is negative from time {self.times[i]:g} to {self.times[i + 1]:g}, as "
                f"vol² × time falls from {variance[i]:.4g} to {variance[i + 1]:.4g}; check those two quotes",
                i + 1,
            )


class FallingVarianceError(InputError):
    def __init__(self, message: str, position: int = 0) -> None:
        super().__init__(message)
        self.position = position  # of the later quote


class Accrual(NamedTuple):
    """Something that accrues at a rate which is flat in each period."""

    starts: tuple[float, ...]  # the first is 0
    rates: tuple[float, ...]
    totals: tuple[float, ...]  # at each start

    @classmethod
    def flat(cls, rate: float) -> "Accrual":
        return cls((0.0,), (rate,), (0.0,))

    @classmethod
    def through(cls, times: list[float], totals: list[float]) -> "Accrual":
        starts, before = (0.0, *times[:-1]), (0.0, *totals[:-1])
        periods = zip(starts, times, before, totals, strict=True)
        return cls(starts, tuple((after - at) / (end - start) for start, end, at, after in periods), before)

    @classmethod
    def of_rates(cls, starts: tuple[float, ...], rates: list[float]) -> "Accrual":
        gains = (rate * (end - start) for rate, start, end in zip(rates, starts, starts[1:], strict=False))
        return cls(starts, tuple(rates), tuple(accumulate(gains, initial=0.0)))

    def rate(self, t: float) -> float:
        """Just after t."""
        return self.rates[bisect_right(self.starts, t) - 1]

    def total(self, t: float) -> float:
        i = bisect_right(self.starts, t) - 1
        return self.totals[i] + self.rates[i] * (t - self.starts[i])

    def totals_at(self, t: Any) -> Array:
        i = np.searchsorted(self.starts, t, side="right") - 1
        starts, rates, totals = np.array(self)[:, i]
        return totals + rates * (t - starts)

    def root(self) -> "Accrual":
        """From a variance, the volatility."""
        return Accrual.of_rates(self.starts, [math.sqrt(rate) for rate in self.rates])


def interest(quote: Curve | float, shift: float = 0) -> Accrual:
    """Of a rate or a dividend yield, with `shift` added to every quote."""
    if not isinstance(quote, Curve):
        return Accrual.flat(quote + shift)
    return Accrual.through(quote.times.tolist(), ((quote.values + shift) * quote.times).tolist())


def combined(one: Curve | float, other: Curve | float, sign: float = 1) -> Curve | float:
    """The sum, or the difference, of two rates."""
    curves = [each for each in (one, other) if isinstance(each, Curve)]
    if not curves:
        return one + sign * other  # type: ignore[operator]
    times = np.unique(np.concatenate([curve.times for curve in curves]))
    return Curve(times, (interest(one).totals_at(times) + sign * interest(other).totals_at(times)) / times)


def variance(quote: Curve | float, shift: float = 0) -> Accrual:
    if not isinstance(quote, Curve):
        return Accrual.flat((quote + shift) ** 2)
    totals = np.maximum.accumulate((quote.values + shift) ** 2 * quote.times)
    return Accrual.through(quote.times.tolist(), totals.tolist())
