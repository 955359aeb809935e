"""Input that can be priced but is probably a mistake, for Python, flags and books alike."""

from collections.abc import Iterator

import numpy as np

from .checks import Array, first_position, largest
from .contracts import Basket, Market, Option

# From these sizes on, a bare number is more likely a percentage than a fraction.
SUSPECT = {"vol": 3.0, "rate": 1.0, "dividend": 1.0}
# In years. A longer life is more likely a number of days.
LONGEST_LIFE = 100.0


def doubts(option: Option, market: Market) -> Iterator[str]:
    for field in SUSPECT:
        yield from about_size(field, getattr(market, field))
    yield from about_terms(option, market)


def about_size(field: str, values: Array) -> Iterator[str]:
    if largest(values) >= SUSPECT[field]:
        position = first_position(np.abs(values) >= SUSPECT[field])
        where, size = f" at position {list(position)}" * bool(position), values[position]
        yield f"{field}{where} is {size:g}, which is read as {100 * size:g}%; for {size:g}% give {size / 100:g}"


def about_terms(option: Option, market: Market) -> Iterator[str]:
    if (longest := largest(option.maturity)) > LONGEST_LIFE:
        yield f"maturity is {longest:g}, which is read as years; for days give {longest:g} / 365"
    weights = option.payoff.weights if isinstance(option.payoff, Basket) else None
    per_asset = [array for array in (market.spot, market.vol, market.dividend, weights) if array is not None]
    assets = max((array.shape[-1] for array in per_asset if array.ndim), default=1)
    if weights is not None and weights.shape[-1] == 1 < assets:
        yield (
            f"the basket has one weight and the market has {assets} assets, so each asset gets that weight; "
            "give a weight for each, or for a batch of one-asset options give the shape (..., 1)"
        )
    if (given := market.correlation) is None or assets == 1:
        return
    if _is_correlation_matrix(given):
        yield (
            f"correlation has shape {given.shape} and is read as a batch of {given.size} correlations, each for "
            "every pair; give a matrix as correlation_matrix="
        )
    elif assets == 3 and given.shape == (3,):
        others = [option.strike.shape, option.maturity.shape, market.rate.shape, *(a.shape[:-1] for a in per_asset)]
        if not any(shape[-1:] == (3,) for shape in others):
            yield (
                "correlation has three values and is read as a batch of three markets, not as the pairs 12, 13 and "
                "23; give those as correlation_matrix=, or for a sweep give the shape (3, 1)"
            )


def _is_correlation_matrix(given: Array) -> bool:
    if given.ndim < 2 or not given.size or not 2 <= given.shape[-1] == given.shape[-2]:
        return False
    return bool(np.allclose(given.diagonal(0, -1, -2), 1) and np.allclose(given, given.swapaxes(-1, -2), atol=1e-3))
