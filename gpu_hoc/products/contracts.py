"""What a user describes: the payoff, the option and the market. All are immutable."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..markets.calendars import DAYS_A_YEAR
from ..markets.fields import read_field, read_quanto
from ..markets.fixings import Closes, read_closes
from ..markets.quanto import Quanto
from ..support import checks
from ..support.checks import Array
from ..support.errors import InputError
from . import terms
from .own_rules import digital_product, option_product
from .product import Product
from .rules import BASKET, BEST, WORST
from .written import Written, date_argument

_KINDS = ("call", "put")


def _assign(target: object, **fields: Any) -> None:
    for name, value in fields.items():
        object.__setattr__(target, name, value)


@dataclass(frozen=True, eq=False, init=False)
class Basket:
    """The weighted sum of the spots. `weights` has shape (..., n), with any signs and any sum."""

    weights: Array

    def __init__(self, weights: ArrayLike) -> None:
        _assign(self, weights=np.atleast_1d(checks.numbers("weights", weights)))


class Spread(Basket):
    """The first spot less the second."""

    def __init__(self) -> None:
        super().__init__([1, -1])


@dataclass(frozen=True)
class Max:
    """The largest of the spots."""


@dataclass(frozen=True)
class Min:
    """The smallest of the spots."""


@dataclass(frozen=True, eq=False, init=False)
class Bermudan(Written):
    """Exercise at these times, in years from today, and at maturity whether or not it is listed."""

    times: Array

    def __init__(self, times: ArrayLike) -> None:
        if self._keep_if_written(locals(), [times]):
            return
        array = np.atleast_1d(checks.numbers("times", times))
        if array.ndim != 1 or not 1 <= array.size <= checks.MAX_DATES:
            raise InputError(f"times has shape {array.shape}: it must be one list of 1 to {checks.MAX_DATES:,} times")
        _assign(self, times=array)


@dataclass(frozen=True, eq=False, init=False)
class American(Written):
    """Exercise at any time from `start`, in years from today, to maturity."""

    start: Array

    def __init__(self, start: ArrayLike = 0) -> None:
        if not self._keep_if_written(locals(), [start]):
            _assign(self, start=checks.numbers("start", start))


@dataclass(frozen=True, eq=False, init=False)
class _Barrier(Written):
    lower: Array  # 0 for no level
    upper: Array  # infinite for no level
    times: str | Array
    rebate: Array

    def __init__(
        self, lower: Any = None, upper: Any = None, times: str | ArrayLike = "continuous", rebate: ArrayLike = 0
    ) -> None:
        if self._keep_if_written(locals(), [times]):
            return
        low, high = terms.levels("lower", lower, 0.0), terms.levels("upper", upper, np.inf)
        if not (low > 0).any() and np.isinf(high).all():
            raise InputError(f"{type(self).__name__} has no level: give lower or upper for at least one asset")
        try:
            lows, highs = np.broadcast_arrays(low, high)
        except ValueError:
            raise InputError(f"lower has shape {low.shape} and upper {high.shape}: give one level an asset") from None
        checks.require(lows < highs, "lower", lows, "it must lie below upper")
        _assign(self, lower=low, upper=high, rebate=checks.numbers("rebate", rebate))
        _assign(self, times=terms.watching_times("barrier times", times))


class KnockOut(_Barrier):
    """The option ends, and pays `rebate` then, once any asset reaches one of its own levels.

    `lower` and `upper` have the assets on their last axis, with None for no level. `times` is "continuous", "daily",
    "maturity" or a list of times in years.
    """


class KnockIn(_Barrier):
    """The option starts once any asset reaches one of its own levels. If none does, it pays `rebate` at maturity.

    The arguments are those of KnockOut.
    """


@dataclass(frozen=True, eq=False, init=False)
class Option(Written):
    """A call or put on a payoff. `kind`, `strike` and `maturity` may be arrays.

    A time is in years, or is a tenor or a date. `start`, `as_of` and `calendar` are for a barrier that has a past.
    """

    payoff: Basket | Max | Min
    kind: str | Array
    strike: Array
    maturity: Array
    exercise: str | Bermudan | American
    barrier: KnockOut | KnockIn | None = None
    start: Any = None
    as_of: Any = None
    calendar: str | None = None

    def __init__(
        self,
        payoff: Basket | Max | Min,
        kind: ArrayLike,
        *,
        strike: ArrayLike,
        maturity: ArrayLike,
        exercise: str | Bermudan | American = "european",
        barrier: KnockOut | KnockIn | None = None,
        start: Any = None,
        as_of: Any = None,
        calendar: str | None = None,
    ) -> None:
        if self._keep_if_written(locals(), (maturity, exercise, barrier), (start, as_of, calendar) != (None,) * 3):
            return
        _assign(self, payoff=_payoff(payoff), kind=_kinds(kind), strike=checks.numbers("strike", strike))
        years = checks.numbers("maturity", maturity)
        if barrier is not None:
            if not isinstance(barrier, KnockOut | KnockIn):
                raise InputError(f"barrier is {barrier!r}: it must be KnockOut(...), KnockIn(...) or None")
            terms.check_watching("the barrier's times", barrier.times, years)
        _assign(self, maturity=years, exercise=_exercise(exercise, years), barrier=barrier)

    def as_product(self) -> Product:
        """The same option as rules, whose performances are the spots themselves."""
        self._require_years()
        exercise: Any = 0.0 if self.exercise == "american" else getattr(self.exercise, "times", ())
        if isinstance(self.exercise, American):
            exercise = _one("start", self.exercise.start)
        barrier = self.barrier and terms.Barrier(
            isinstance(self.barrier, KnockIn), *(getattr(self.barrier, name) for name in terms.Barrier._fields[1:5])
        )
        return option_product(*_for_rules(self), exercise, barrier)


@dataclass(frozen=True, eq=False, init=False)
class Digital(Written):
    """Pays `cash` at maturity if the payoff ends above the strike, for a call, or below it, for a put."""

    payoff: Basket | Max | Min
    kind: str | Array
    strike: Array
    maturity: Array
    cash: Array

    def __init__(
        self,
        payoff: Basket | Max | Min,
        kind: ArrayLike,
        *,
        strike: ArrayLike,
        maturity: ArrayLike,
        cash: ArrayLike = 1,
    ) -> None:
        if self._keep_if_written(locals(), [maturity]):
            return
        _assign(self, payoff=_payoff(payoff), kind=_kinds(kind))
        for name, value in {"strike": strike, "maturity": maturity, "cash": cash}.items():
            _assign(self, **{name: checks.numbers(name, value)})

    def as_product(self) -> Product:
        """The same digital as rules, whose performances are the spots themselves."""
        self._require_years()
        return digital_product(*_for_rules(self), self.cash)


@dataclass(frozen=True, eq=False, init=False)
class Market:
    """Black-Scholes inputs, as continuously compounded fractions a year.

    `spot`, `vol` and `dividend` have the assets on their last axis. Two or more assets need either
    `correlation`, one number for every pair, or `correlation_matrix`, of shape (..., n, n).

    `rate`, and an asset's `dividend` or `vol`, may be a Curve, and a `vol` a Smile. `discrete_dividends` and `quanto`
    are lists with Dividends or a Quanto, or None, for each asset.

    With a `date`, a contract's times may be dates, which `day_count` turns into years. `fixings` has the closes for
    those that are past: a table, long or wide, or a list with a mapping from dates to closes for each asset. `assets`
    names the assets, as the fixings and books do.
    """

    spot: Array
    vol: Array
    rate: Array
    dividend: Array
    correlation: Array | None
    correlation_matrix: Array | None
    discrete_dividends: Array | None = None
    quanto: tuple[Quanto | None, ...] | None = None
    date: datetime.date | None = None
    fixings: tuple[Closes, ...] | None = None
    assets: tuple[str, ...] | None = None
    day_count: str = "act/365"

    def __init__(
        self,
        *,
        spot: ArrayLike,
        vol: Any,
        rate: Any = 0,
        dividend: Any = 0,
        correlation: ArrayLike | None = None,
        correlation_matrix: ArrayLike | None = None,
        discrete_dividends: Any = None,
        quanto: Any = None,
        date: Any = None,
        fixings: Any = None,
        assets: Sequence[str] | None = None,
        day_count: str = "act/365",
    ) -> None:
        if correlation is not None and correlation_matrix is not None:
            raise InputError("correlation and correlation_matrix are both given: give exactly one")
        _assign(
            self,
            spot=checks.numbers("spot", spot),
            vol=read_field("vol", vol),
            rate=read_field("rate", rate),
            dividend=read_field("dividend", dividend),
            correlation=None if correlation is None else checks.numbers("correlation", correlation),
            correlation_matrix=None if correlation_matrix is None else _matrix(correlation_matrix),
        )
        if discrete_dividends is not None:
            _assign(self, discrete_dividends=read_field("discrete_dividends", discrete_dividends))
        if quanto is not None:
            _assign(self, quanto=read_quanto(quanto))
        if assets is not None:
            _assign(self, assets=(assets,) if isinstance(assets, str) else tuple(map(str, assets)))
            if self.spot.shape[-1:] != (len(self.assets or ()),):
                raise InputError(
                    f"assets is {assets!r}, and spot has shape {self.spot.shape}: give a name for each spot"
                )
        if date is not None:
            _assign(self, date=date_argument("date", date, datetime.date.today()))
        if day_count != "act/365":
            _assign(self, day_count=checks.choice("day_count", day_count, *DAYS_A_YEAR))
        if fixings is not None:
            if date is None:
                raise InputError("fixings is given without date: give that too")
            _assign(self, fixings=read_closes(fixings, self.assets))


def _for_rules(contract: Option | Digital) -> tuple[str, Array | None, Array, Array, float]:
    underlying = {Max: BEST, Min: WORST}.get(type(contract.payoff), BASKET)
    sign, weights = np.where(np.asarray(contract.kind) == "call", 1.0, -1.0), getattr(contract.payoff, "weights", None)
    return underlying, weights, sign, contract.strike, _one("maturity", contract.maturity)


def _one(field: str, times: Array) -> float:
    if times.size != 1:
        raise InputError(f"{field} is a batch, and the contracts of a Product share their dates: give one")
    return float(times.item())


def _payoff(payoff: Any) -> Basket | Max | Min:
    if not isinstance(payoff, Basket | Max | Min):
        raise InputError(f"payoff is {payoff!r}: it must be Basket(weights), Spread(), Max() or Min()")
    return payoff


def _kinds(kind: ArrayLike) -> str | Array:
    kinds = np.array(kind, dtype=str)
    if not (kinds.item() in _KINDS if kinds.size == 1 else ((kinds == "call") | (kinds == "put")).all()):
        given, kinds = kinds, np.asarray(np.char.lower(np.char.strip(kinds)))
        checks.require((kinds == "call") | (kinds == "put"), "kind", given, "it must be 'call' or 'put'")
    kinds.flags.writeable = False
    return kinds if kinds.ndim else kinds.item()


def _exercise(exercise: Any, years: Array) -> str | Bermudan | American:
    if isinstance(exercise, Bermudan):
        last = exercise.times.max()
        remedy = f"it must not come before the last Bermudan time, {last:g}"
        checks.require(last <= years * (1 + 1e-12), "maturity", years, remedy)
    elif isinstance(exercise, American):
        shape = checks.common_shape({"start": exercise.start.shape, "maturity": years.shape})
        start = np.broadcast_to(exercise.start, shape)
        checks.require(start <= years * (1 + 1e-12), "start", start, "it must not come after maturity")
    elif not isinstance(exercise, str) or (exercise := exercise.strip().lower()) not in ("european", "american"):
        raise InputError(
            f"exercise is {exercise!r}: it must be 'european', 'american' or Bermudan(times), or American(start)"
        )
    return exercise


def _matrix(value: ArrayLike) -> Array:
    field = "correlation_matrix"
    matrix = checks.numbers(field, value)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise InputError(f"{field} has shape {matrix.shape}: it must be (..., n, n)")
    # Entry by entry is several times quicker on a batch of small matrices, and clears the usual ones.
    n = matrix.shape[-1]
    if n <= 3 and all(
        (matrix[..., i, j] == (1 if i == j else matrix[..., j, i])).all() for i in range(n) for j in range(i + 1)
    ):
        return matrix
    off_diagonal = ~np.eye(n, dtype=bool)
    checks.require(off_diagonal | (np.abs(matrix - 1) <= 1e-12), field, matrix, "its diagonal must be 1")
    checks.require(np.abs(matrix - matrix.swapaxes(-1, -2)) <= 1e-12, field, matrix, "it must be symmetric")
    return matrix
