"""What counts as valid input, for the Python interface and for books alike."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .errors import InputError

Array = NDArray[Any]

MAX_ASSETS = 20
MAX_CONTRACTS = 100_000_000
MAX_DATES = 10_000
MAX_DEVIATION = 12.0  # of vol * sqrt(maturity); beyond it the far nodes overflow
MAX_GROWTH = 50.0  # of |rate| * maturity and |dividend| * maturity
MAX_LEVEL = 5.0  # of a note's levels and payments; more is a percentage
MIN_TOL, MAX_TOL = 1e-11, 0.1
# Rounding alone can make a singular correlation matrix this indefinite.
EIGENVALUE_SLACK = 1e-12


class Rule(NamedTuple):
    holds: Callable[[Array], Array]
    remedy: str


_FINITE = Rule(lambda x: np.abs(x) <= 1e100, "it must be a finite number, below 1e100 in size")
_NOT_NEGATIVE = Rule(lambda x: (x >= 0) & (x <= 1e100), "it must be finite and not negative")
_CORRELATION = Rule(lambda x: np.abs(x) <= 1 + 1e-14, "it must lie between -1 and 1")
_POSITIVE = Rule(lambda x: (x > 0) & (x <= 1e100), "it must be finite and positive")
_LEVEL = Rule(
    lambda x: (x >= 0) & (x <= MAX_LEVEL), f"it must be a fraction from 0 to {MAX_LEVEL:g}, as 0.6 is for 60%"
)
_PAYMENT = Rule(lambda x: np.abs(x) <= MAX_LEVEL, f"it must be a fraction within ±{MAX_LEVEL:g}, as 0.04 is for 4%")
RULES = {
    **dict.fromkeys(("strike", "weights", "rate", "dividend", "foreign_rate", "cash", "price"), _FINITE),
    **dict.fromkeys(("spot", "vol", "maturity", "times", "fx_vol", "cash_dividend", "rebate"), _NOT_NEGATIVE),
    **dict.fromkeys(("lower", "upper", "start"), _NOT_NEGATIVE),
    **dict.fromkeys(("correlation", "correlation_matrix", "fx_correlation"), _CORRELATION),
    **dict.fromkeys(("initial", "notional", "strikes", "vols"), _POSITIVE),
    **dict.fromkeys(("coupon_level", "call_level", "knock_in"), _LEVEL),
    **dict.fromkeys(("coupon", "call_coupon", "final_coupon", "missed"), _PAYMENT),
    "put_strike": Rule(lambda x: (x > 0) & _LEVEL.holds(x), _LEVEL.remedy.replace("from 0", "above 0 and up")),
    "later_times": Rule(_POSITIVE.holds, "it must be after today, in years"),
    "proportional_dividend": Rule(lambda x: (x >= 0) & (x < 1), "it must be a fraction below 1, as 0.02 is for 2%"),
}


def first_position(mask: Array) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(np.argmax(mask), mask.shape))


def require(ok: Array, field: str, values: Array, remedy: str) -> None:
    """Raises InputError for the first entry of `values` where `ok` is false."""
    if np.count_nonzero(ok) < ok.size:  # several times quicker than ok.all() on a few values
        position = first_position(~ok)
        where = f" at position {list(position)}" if position else ""
        raise InputError(f"{field}{where} is {values[position].item()!r}: {remedy}")


def numbers(field: str, value: Any, like: str | None = None) -> Array:
    """A checked, read-only float64 copy on the host. It follows the rule of the field `like`, or else its own."""
    if hasattr(value, "__cuda_array_interface__") and hasattr(value, "get"):
        value = value.get()
    try:
        if hasattr(value, "_mask") and np.ma.is_masked(value):
            raise ValueError("it has masked entries")
        if np.asarray(value).dtype.kind in "cmM":
            raise ValueError("it is complex, a date or a duration")
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{field} must be a real number or a regular array of them: {error}") from None
    rule = RULES[like or field]
    require(rule.holds(array), field, array, rule.remedy)
    array.flags.writeable = False
    return array


def increasing_times(field: str, value: Any, least: int = 1, most: int = MAX_DATES, today: bool = False) -> Array:
    """One list of times in years. With `today` the first may be 0."""
    times = np.atleast_1d(numbers(field, value, "times" if today else "later_times"))
    if times.ndim != 1 or not least <= times.size <= most:
        raise InputError(f"{field} has shape {times.shape}: it must be one list of {least} to {most:,} times")
    require(np.diff(times, prepend=-1) > 0, field, times, "each time must come after the one before it")
    return times


def common_shape(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        distinct = set(shapes.values())
        shape = np.broadcast_shapes(*distinct) if len(distinct) > 1 else distinct.pop()
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise InputError(
            f"the batch shapes do not broadcast: {listed}; add axes, as in x[:, None], to form a table"
        ) from None
    if math.prod(shape) > MAX_CONTRACTS:
        raise InputError(f"the batch has shape {shape}: price at most {MAX_CONTRACTS:,} contracts a call")
    return shape


def whole_number(field: str, value: Any, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value <= most:
        raise InputError(f"{field} is {value!r}: it must be a whole number from {least} to {most:,}")
    return int(value)


def choice(field: str, value: Any, *allowed: str) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"{field} is {value!r}: it must be one of {', '.join(map(repr, allowed))}")
    return value


def tolerance(tol: Any) -> float | None:
    if tol is None:
        return None
    if not isinstance(tol, int | float | np.floating) or not MIN_TOL <= tol <= MAX_TOL:
        raise InputError(f"tol is {tol!r}: it must be one number from {MIN_TOL:g} to {MAX_TOL:g}")
    return float(tol)


def smallest_eigenvalue(matrices: Array) -> Array:
    return np.linalg.eigvalsh(matrices)[..., 0]


def plainly_definite(matrices: Array) -> bool:
    """A quick test of correlation matrices, which fails near a singular one, and on more than three assets, too."""
    if matrices.shape[-1] != 3:
        return matrices.shape[-1] < 3
    a, b, c = matrices[..., 1, 0][()], matrices[..., 2, 0][()], matrices[..., 2, 1][()]
    return bool(((1 - a * a) * (1 - b * b) - (c - a * b) ** 2 > 1e-9).all())


def largest(values: Array) -> float:
    """In size. On a few values Python is quicker than NumPy."""
    return max(map(abs, values.ravel().tolist()), default=0) if values.size < 16 else np.abs(values).max()


def plainly_within_range(vol: Array, rate: Array, dividend: Array, maturity: Array) -> bool:
    """A quick test by the extremes, before broadcasting. If it fails, within_range has the last word."""
    widest, rates, dividends, years = map(largest, (vol, rate, dividend, maturity))
    return bool(widest * math.sqrt(years) <= MAX_DEVIATION and max(rates, dividends) * years <= MAX_GROWTH)


def within_range(vol: Array, rate: Array, dividend: Array, maturity: Array) -> list[tuple[str, Array, str]]:
    """Limits that involve the maturity, as (field, where it holds, remedy). Assets lie on the last axis."""
    years = maturity[..., None]
    hint = "give it as a fraction, 0.25 for 25%, and the maturity in years"
    growth = f"times the maturity it must stay within ±{MAX_GROWTH:g}; {hint}"
    return [
        ("vol", vol * np.sqrt(years) <= MAX_DEVIATION,
         f"times the root of the maturity it must not pass {MAX_DEVIATION:g}; {hint}"),
        ("rate", np.abs(rate) * maturity <= MAX_GROWTH, growth),
        ("dividend", np.abs(dividend) * years <= MAX_GROWTH, growth),
    ]  # fmt: skip
