"""A short way through price() for one plain European contract, on which batching costs more than pricing does.

It has no checks of its own: where the shared ones find anything to say, it returns None, and the usual way says it.
That way runs the same kernel and gives the same numbers.
"""

import dataclasses
import functools
import math
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..backends import host
from ..engine.batch import PAYOFFS, PER_CONTRACT
from ..engine.flat.compiled_european import fixed_inputs
from ..engine.result import GREEKS, Result, empty_columns
from ..engine.routes import COMPILED_EUROPEAN, option_tol
from ..products.contracts import Basket, Market, Option, Spread
from ..support import checks
from ..support.checks import Array
from . import guards
from .greek_warnings import plainly_sound

_PAYOFFS = PAYOFFS | {Spread: PAYOFFS[Basket]}
_SIGNS = {"call": 1.0, "put": -1.0}
_DOUBLE = np.dtype(np.float64)
_BLANK = dict.fromkeys(field.name for field in dataclasses.fields(Result)) | {
    "backend": "numpy",
    "solver": "fused",
    "route": COMPILED_EUROPEAN.name,
}


class _Call(NamedTuple):
    """All that does not depend on the contract's numbers."""

    pack: Callable[..., bytes]  # those numbers, in the order of PER_CONTRACT
    run: Callable[[bytes], Array]
    places: dict[str, Any]  # of each field of the Result, in what `run` returns


def price_alone(option: Any, market: Any, tol: float | None, greeks: bool) -> Result | None:
    if type(option) is not Option or type(market) is not Market or option.exercise != "european" or option.barrier:
        return None
    if option.written:
        return None
    build, numbers = host.widest(), _numbers(option, market)
    if not (build and numbers and type(option.payoff) in _PAYOFFS):
        return None
    assets = market.spot.size
    valid = checks.plainly_within_range(market.vol, market.rate, market.dividend, option.maturity)
    if not (valid and (assets < 3 or checks.plainly_definite(np.reshape(numbers[-9:], (3, 3))))) or any(
        guards.doubts(option, market)
    ):
        return None
    kind: Any = type(option.payoff)
    call = _call(build[1], kind, assets, tol or option_tol(assets, False), greeks)
    found = call.run(call.pack(*numbers))
    if not found[call.places["converged"]]:
        return None
    fields = {name: found[place] for name, place in call.places.items()}
    fields["converged"] = np.True_
    if greeks:
        sizes = np.abs(numbers[4 : 4 + assets]) * market.spot
        if not plainly_sound(numbers[4 + assets : 4 + 2 * assets], _PAYOFFS[kind].underlying.scale(sizes), fields):
            return None
        fields["greek_errors"] = {name: fields.pop(name + "_error") for name in GREEKS}
    # A frozen class sets its fields one call at a time, which would take a tenth of the price's time.
    result = object.__new__(Result)
    vars(result).update(_BLANK, **fields)
    return result


def _numbers(option: Option, market: Market) -> list[float] | None:
    """In the order of PER_CONTRACT."""
    kind, spot, rate, assets = option.kind, market.spot, market.rate, market.spot.size
    if type(kind) is not str or option.strike.ndim or option.maturity.ndim or rate.ndim or spot.ndim > 1:
        return None
    if market.discrete_dividends is not None or market.quanto or rate.dtype is not _DOUBLE:
        return None
    if not 0 < assets <= 3:
        return None
    weights = getattr(option.payoff, "weights", None)
    vol, dividend = _each(market.vol, assets), _each(market.dividend, assets)
    correlation = _correlation(market, assets)
    if not (vol and dividend and correlation and (weights is None or weights.shape == (assets,))):
        return None
    years, interest = option.maturity.item(), rate.item()
    held = [1.0] * assets if weights is None else weights.tolist()
    spots = spot.tolist() if spot.ndim else [spot.item()]
    return [_SIGNS[kind], option.strike.item(), years, interest, *held, *spots, *vol, *dividend, *correlation]


def _each(values: Array, assets: int) -> list[float] | None:
    if values.dtype is not _DOUBLE:
        return None
    return values.tolist() if values.shape == (assets,) else None if values.ndim else [values.item()] * assets


def _correlation(market: Market, assets: int) -> list[float] | None:
    """By rows. The kernel reads no diagonal."""
    if (matrix := market.correlation_matrix) is not None:
        entries = matrix.ravel().tolist() if matrix.shape == (assets, assets) else None
    elif (pair := market.correlation) is not None:
        entries = None if pair.ndim else [pair.item()] * assets**2
    else:
        return [1.0] if assets == 1 else None
    return entries


@functools.lru_cache(64)
def _call(library: Any, kind: type, assets: int, tol: float, greeks: bool) -> _Call:
    tables, numbers = fixed_inputs(_PAYOFFS[kind].on(assets), tol)
    shapes = [(), (), (), (), *[(assets,)] * 4, (assets, assets)]
    inputs = tables | {name: np.zeros((1, *shape)) for name, shape in zip(PER_CONTRACT, shapes, strict=True)}
    layout = struct.Struct(f"{sum(map(math.prod, shapes))}d")
    run, places = host.one_european(library, inputs, layout.size, empty_columns(1, assets, greeks), numbers)
    return _Call(layout.pack, run, places)
