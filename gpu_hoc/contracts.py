"""What a user describes: the payoff, the option and the market. All are immutable."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from .checks import Array
from .errors import InputError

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
class Bermudan:
    """Exercise at these times, in years from today, and at maturity whether or not it is listed."""

    times: Array

    def __init__(self, times: ArrayLike) -> None:
        array = np.atleast_1d(checks.numbers("times", times))
        if array.ndim != 1 or not 1 <= array.size <= checks.MAX_DATES:
            raise InputError(f"times has shape {array.shape}: it must be one list of 1 to {checks.MAX_DATES:,} times")
        _assign(self, times=array)


@dataclass(frozen=True, eq=False, init=False)
class Option:
    """A call or put on a payoff. `kind`, `strike` and `maturity` (in years) may be arrays."""

    payoff: Basket | Max | Min
    kind: str | Array
    strike: Array
    maturity: Array
    exercise: str | Bermudan

    def __init__(
        self,
        payoff: Basket | Max | Min,
        kind: ArrayLike,
        *,
        strike: ArrayLike,
        maturity: ArrayLike,
        exercise: str | Bermudan = "european",
    ) -> None:
        if not isinstance(payoff, Basket | Max | Min):
            raise InputError(f"payoff is {payoff!r}: it must be Basket(weights), Spread(), Max() or Min()")
        kinds = np.array(kind, dtype=str)
        if not (kinds.item() in _KINDS if kinds.size == 1 else ((kinds == "call") | (kinds == "put")).all()):
            given, kinds = kinds, np.asarray(np.char.lower(np.char.strip(kinds)))
            checks.require((kinds == "call") | (kinds == "put"), "kind", given, "it must be 'call' or 'put'")
        kinds.flags.writeable = False
        exercise = exercise.strip().lower() if isinstance(exercise, str) else exercise
        named = isinstance(exercise, str) and exercise in ("european", "american")
        if not named and not isinstance(exercise, Bermudan):
            raise InputError(f"exercise is {exercise!r}: it must be 'european', 'american' or Bermudan(times)")
        years = checks.numbers("maturity", maturity)
        if isinstance(exercise, Bermudan):
            last = exercise.times.max()
            remedy = f"it must not come before the last Bermudan time, {last:g}"
            checks.require(last <= years * (1 + 1e-12), "maturity", years, remedy)
        _assign(self, payoff=payoff, kind=kinds if kinds.ndim else kinds.item(), exercise=exercise)
        _assign(self, strike=checks.numbers("strike", strike), maturity=years)


@dataclass(frozen=True, eq=False, init=False)
class Market:
    """Black-Scholes inputs, as continuously compounded fractions a year.

    `spot`, `vol` and `dividend` have the assets on their last axis. Two or more assets need either
    `correlation`, one number for every pair, or `correlation_matrix`, of shape (..., n, n).
    """

    spot: Array
    vol: Array
    rate: Array
    dividend: Array
    correlation: Array | None
    correlation_matrix: Array | None

    def __init__(
        self,
        *,
        spot: ArrayLike,
        vol: ArrayLike,
        rate: ArrayLike = 0,
        dividend: ArrayLike = 0,
        correlation: ArrayLike | None = None,
        correlation_matrix: ArrayLike | None = None,
    ) -> None:
        if correlation is not None and correlation_matrix is not None:
            raise InputError("correlation and correlation_matrix are both given: give exactly one")
        for name, value in {"spot": spot, "vol": vol, "rate": rate, "dividend": dividend}.items():
            _assign(self, **{name: checks.numbers(name, value)})
        _assign(
            self,
            correlation=None if correlation is None else checks.numbers("correlation", correlation),
            correlation_matrix=None if correlation_matrix is None else _matrix(correlation_matrix),
        )


def _matrix(value: ArrayLike) -> Array:
    field = "correlation_matrix"
    matrix = checks.numbers(field, value)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise InputError(f"{field} has shape {matrix.shape}: it must be (..., n, n)")
    # Entry by entry is several times quicker on a batch of small matrices, and clears the usual ones.
    n = matrix.shape[-1]
    if n <= checks.MAX_ASSETS and all(
        (matrix[..., i, j] == (1 if i == j else matrix[..., j, i])).all() for i in range(n) for j in range(i + 1)
    ):
        return matrix
    off_diagonal = ~np.eye(n, dtype=bool)
    checks.require(off_diagonal | (np.abs(matrix - 1) <= 1e-12), field, matrix, "its diagonal must be 1")
    checks.require(np.abs(matrix - matrix.swapaxes(-1, -2)) <= 1e-12, field, matrix, "it must be symmetric")
    return matrix
