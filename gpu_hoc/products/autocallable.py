"""The worst-of note."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..markets.quotes import same_length
from ..support import checks
from ..support.checks import Array
from ..support.errors import InputError
from . import terms
from .own_rules import note_product
from .product import Product
from .terms import NoteTerms
from .written import Written

MAX_NOTE_DATES = 1_000
# With memory and an issuer's call, every first unpaid date is a state of its own.
MAX_REMEMBERED_DATES = 60
PER_DATE = ("coupon", "coupon_level", "call_level", "call_coupon")
SINGLE = ("knock_in", "missed", "final_coupon", "put_strike")
FLAGS = ("memory", "knocked_in", "issuer_call")


@dataclass(frozen=True, eq=False, init=False)
class Autocallable(Written):
    """A note on W, the least of the spots over their `initial` values. Levels are fractions of those, and payments
    fractions of `notional`.

    On each of `times` it pays `coupon` if W ≥ `coupon_level`; with `memory` that brings the unpaid ones too, starting
    with `missed`. Then, if W ≥ `call_level`, it pays 1 + `call_coupon` and ends. With `issuer_call` the issuer may
    redeem it at 1 on each date but the last, or with `issuer_call_times` on those of them. Not called at maturity,
    it pays 1 + `final_coupon` if W was never below `knock_in` at one of `knock_in_times`, and else
    min(1, W / `put_strike`).

    The four fields for each date hold one value, or one a date, on their last axis.

    Any time may be a tenor or a date, `times` also "every 3M" from `start` to `expiry`, and `payment_times` "+3BD" on
    the exchange's `calendar`. Past dates are replayed on the market's fixings, from `start` or from `as_of`.
    """

    times: Array
    initial: Array
    knock_in: Array
    knock_in_times: str | Array
    coupon: Array
    coupon_level: Array
    call_level: Array  # infinite for no call
    call_coupon: Array
    payment_times: Array
    memory: Array
    missed: Array
    knocked_in: Array
    final_coupon: Array
    put_strike: Array
    issuer_call: Array
    notional: Array
    issuer_call_times: Array | None
    start: Any = None
    expiry: Any = None
    as_of: Any = None
    calendar: str | None = None

    def __init__(
        self,
        times: ArrayLike,
        *,
        initial: ArrayLike | None = None,
        knock_in: ArrayLike,
        knock_in_times: str | ArrayLike,
        coupon: ArrayLike = 0,
        coupon_level: ArrayLike = 0,
        call_level: Any = None,
        call_coupon: ArrayLike = 0,
        payment_times: ArrayLike | None = None,
        memory: ArrayLike = False,
        missed: ArrayLike = 0,
        knocked_in: ArrayLike = False,
        final_coupon: ArrayLike = 0,
        put_strike: ArrayLike = 1,
        issuer_call: ArrayLike = False,
        notional: ArrayLike = 1,
        issuer_call_times: ArrayLike | None = None,
        start: Any = None,
        expiry: Any = None,
        as_of: Any = None,
        calendar: str | None = None,
    ) -> None:
        given = dict(locals())
        is_a_trade = (start, expiry, as_of, calendar) != (None,) * 4
        if initial is None and start is None:
            raise InputError("initial is missing: give it, or a start whose closes it takes")
        if self._keep_if_written(given, (times, payment_times, knock_in_times, issuer_call_times), is_a_trade):
            return
        dates = checks.increasing_times("times", times, most=MAX_NOTE_DATES, today=True)
        fields: dict[str, Any] = {name: checks.numbers(name, given[name]) for name in (*SINGLE, "initial", "notional")}
        for name in PER_DATE:
            values = (
                terms.levels(name, call_level, np.inf) if name == "call_level" else checks.numbers(name, given[name])
            )
            fields[name] = same_length(name, values, len(dates), one_serves_all=True)
        fields |= {name: _flags(name, given[name]) for name in FLAGS}
        fields["issuer_call_times"] = _call_times(issuer_call_times, dates)
        if issuer_call_times is not None and not fields["issuer_call"].ndim:
            fields["issuer_call"] = _flags("issuer_call", True)
        fields |= {"times": dates, "payment_times": _payment_times(payment_times, dates)}
        fields["knock_in_times"] = terms.watching_times("knock_in_times", knock_in_times)
        terms.check_watching("knock_in_times", fields["knock_in_times"], dates[-1:].reshape(()))
        if len(dates) > MAX_REMEMBERED_DATES and fields["memory"].any() and fields["issuer_call"].any():
            raise InputError(
                f"times has {len(dates)} dates: with memory and issuer_call together, a note may have "
                f"{MAX_REMEMBERED_DATES}"
            )
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    @property
    def maturity(self) -> Array:
        return self.times[-1:].reshape(())

    def as_product(self) -> Product:
        """The same note as rules."""
        self._require_years()
        return note_product(self, self.notional)

    def each(self, assets: int) -> Array:
        """The terms of each note in the batch."""
        shared: dict[str, Any] = {
            name: terms.as_key(getattr(self, name)) for name in ("times", "payment_times", "knock_in_times")
        }
        if self.issuer_call_times is not None:
            shared["issuer_call_times"] = terms.as_key(self.issuer_call_times)
        listed = {name: (getattr(self, name), len(self.times)) for name in PER_DATE}
        single = {name: getattr(self, name) for name in (*SINGLE, *FLAGS)}
        shape, columns = terms.columns_of(single, listed | {"initial": (self.initial, assets)})
        return terms.in_shape(terms.records_of(NoteTerms, columns, **shared), shape)


def _flags(field: str, value: Any) -> Array:
    flags = np.array(value)
    if flags.dtype.kind not in "biuf" or not ((flags == 0) | (flags == 1)).all():
        raise InputError(f"{field} is {value!r}: it must be True or False")
    flags = flags.astype(bool)
    flags.flags.writeable = False
    return flags


def _payment_times(given: ArrayLike | None, dates: Array) -> Array:
    if given is None:
        return dates
    paid = np.atleast_1d(checks.numbers("payment_times", given, "times"))
    if paid.shape != dates.shape:
        raise InputError(f"payment_times has {paid.size} values, but there are {len(dates)} times: give one for each")
    checks.require(paid >= dates * (1 - 1e-12), "payment_times", paid, "it must not come before its date in times")
    checks.require(np.diff(paid, prepend=0) >= 0, "payment_times", paid, "it must not come before the one before it")
    return paid


def _call_times(given: ArrayLike | None, dates: Array) -> Array | None:
    """As the dates themselves. A call at maturity is no choice, and is dropped."""
    if given is None:
        return None
    times = checks.increasing_times("issuer_call_times", given, least=0, today=True)
    nearest = np.abs(times[:, None] - dates).argmin(axis=1)
    checks.require(np.abs(dates[nearest] - times) < 1e-9, "issuer_call_times", times, "it must be one of times")
    return dates[nearest[nearest < len(dates) - 1]]
