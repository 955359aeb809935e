"""One numeric term of a batch's contracts, as something that a search can move."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..engine.batch import DIGITAL, NOTE, OPTION, PRODUCT, Batch
from ..support.checks import MAX_LEVEL, Array
from ..support.errors import InputError

_LEVELS = ("knock_in", "coupon_level", "call_level", "put_strike")
_PAYMENTS = ("coupon", "call_coupon", "final_coupon", "missed")
# What a term that is zero is expected to be about: a level, and anything else, as shares of the scale.
_USUAL_LEVEL = 0.7
_USUAL_PAYMENT = 0.05
# A term with no bounds of its own is searched to this many times its size.
_WIDEST = 1e3
_LEAST = 1e-6  # of a term that must be positive, over its size


class Unknown(NamedTuple):
    size: Array  # of each row's term: its own value, if that is not zero
    bounds: Array  # (count, 2), over the size
    at: Callable[[Array, Array], Batch]  # those rows, with the term at those values


def unknown(batch: Batch, name: Any) -> Unknown:
    """Raises InputError, which lists the terms, if the contracts have none of this name."""
    refuse_a_past(batch)
    terms = _terms_of(batch)
    if name not in terms:
        raise InputError(f"term is {name!r}: it must be one of {', '.join(sorted(terms))}")
    get, put = terms[name]
    present = np.array([get(row) for row in range(len(batch))], dtype=np.float64)
    usual = _USUAL_LEVEL if name in _LEVELS else _USUAL_PAYMENT
    in_money = batch.product in (OPTION, DIGITAL) and name != "maturity"
    size = np.where(present != 0, np.abs(present), usual * (batch.spot.max(axis=1) if in_money else 1))

    positive = re.fullmatch(r"(maturity|notional|rebate|lower|upper|initial)\d*", name) and name not in _own_terms(
        batch
    )
    low, high = np.full(len(batch), _LEAST if positive else -_WIDEST), np.full(len(batch), _WIDEST)
    if batch.product == NOTE and name in (*_LEVELS, *_PAYMENTS):
        low, high = 0 * low + _LEAST if name in _LEVELS else -MAX_LEVEL / size, MAX_LEVEL / size
    if name == "maturity":
        high = np.maximum(50 / size, 1)
    return Unknown(size, np.column_stack([low, high]), lambda rows, values: put(batch.take(rows), values))


def refuse_a_past(batch: Batch) -> None:
    """A past was replayed with the terms as they are, so a search cannot move them."""
    if batch.past is not None and any(past.age or past.due or batch.product == PRODUCT for past in batch.past):
        raise InputError("a term cannot be solved for in a trade with a past, a forward, or a product on a calendar")


Term = tuple[Callable[[int], float], Callable[[Batch, Array], Batch]]


def _own_terms(batch: Batch) -> list[str]:
    """The numeric terms that all of a batch of products have."""
    if batch.product != PRODUCT or batch.terms is None:
        return []
    each = (
        {name for name, _ in own.values} - {t for rule in own.rules for t in rule.schedule_terms} for own in batch.terms
    )
    return sorted(set.intersection(*each)) if len(batch) else []


def _terms_of(batch: Batch) -> dict[str, Term]:
    def in_array(field: str, asset: Any = ...) -> Term:
        def put(part: Batch, values: Array) -> Batch:
            moved = np.array(getattr(part, field))
            moved[:, asset] = values
            return replace(part, **{field: moved})  # type: ignore[arg-type]

        return lambda row: getattr(batch, field)[row, asset], put

    def in_terms(
        name: str, read: Callable[[Any], Any], write: Callable[[Any, Any], Any], asset: int | None = None
    ) -> Term:
        def put(part: Batch, values: Array) -> Batch:
            each = zip(part.terms, values.tolist(), strict=True)  # type: ignore[arg-type]
            return replace(part, terms=np.fromiter((write(own, _with(read(own), x, asset)) for own, x in each), object))

        return lambda row: _one_value(name, read(batch.terms[row]), asset), put  # type: ignore[index]

    def field(name: str, asset: int | None = None) -> Term:
        return in_terms(name, lambda own: getattr(own, name), lambda own, x: own._replace(**{name: x}), asset)

    def of_barrier(name: str, asset: int | None = None) -> Term:
        def write(own: Any, x: Any) -> Any:
            return own._replace(barrier=own.barrier._replace(**{name: x}))

        return in_terms(name, lambda own: getattr(own.barrier, name), write, asset)

    def of_product(name: str) -> Term:
        def write(own: Any, x: Any) -> Any:
            return own._replace(values=tuple((dict(own.values) | {name: x}).items()))

        return in_terms(name, lambda own: dict(own.values)[name], write)

    assets, terms = range(batch.assets), dict[str, Term]()
    if batch.product in (NOTE, PRODUCT):
        terms |= {"notional": in_array("face"), **{f"initial{k + 1}": field("initial", k) for k in assets}}
        terms |= {name: field(name) for name in (*_LEVELS, *_PAYMENTS) if batch.product == NOTE}
        return terms | {name: of_product(name) for name in _own_terms(batch)}
    terms["strike"] = in_array("strike")
    if batch.payoff.underlying.curved:
        terms |= {f"weight{k + 1}": in_array("weight", k) for k in assets}
    if batch.product == DIGITAL:
        terms["cash"] = in_array("face")
    if batch.terms is None and not (batch.events and batch.times_in_years):
        terms["maturity"] = in_array("maturity")
    if batch.terms is not None and all(own.barrier for own in batch.terms):
        terms |= {name: of_barrier(name) for name in ("rebate", "lower", "upper")}
        terms |= {f"{side}{k + 1}": of_barrier(side, k) for side in ("lower", "upper") for k in assets}
    return terms


def _counts(name: str, value: float) -> bool:
    """A date with no call, or an asset with no level, stays so."""
    return value < np.inf and (value > 0 or name != "lower")


def _one_value(name: str, given: Any, asset: int | None) -> float:
    listed = [given] if not isinstance(given, tuple) else given if asset is None else [given[asset]]
    if len(values := {value for value in listed if _counts(name, value)}) > 1:
        remedy = "name one asset's" if name in ("lower", "upper") else "for a note's coupons, par_coupon finds a factor"
        raise InputError(f"{name} has several values, and a search moves one: {remedy}")
    if not values:
        raise InputError(f"{name} is none: give it a value to start from")
    return float(values.pop())


def _with(given: Any, x: float, asset: int | None) -> Any:
    if not isinstance(given, tuple):
        return x
    if asset is not None:
        return (*given[:asset], x, *given[asset + 1 :])
    present = max((value for value in given if value < np.inf), default=0)
    return tuple(x if value == present else value for value in given)
