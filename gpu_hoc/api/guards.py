"""Input that can be priced but is probably a mistake, for Python, flags and books alike."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..engine.batch import Batch, Contract
from ..markets.curves import interest
from ..markets.fields import as_numbers
from ..markets.smile import Smile
from ..products.autocallable import Autocallable
from ..products.contracts import Basket, Market
from ..products.terms import NoteTerms
from ..support.checks import Array, first_position, largest

# From these sizes on, a bare number is more likely a percentage than a fraction.
SUSPECT = {"vol": 3.0, "rate": 1.0, "dividend": 1.0}
SUSPECT_COUPON = {"coupon": 1.0, "call_coupon": 2.0, "final_coupon": 2.0}
# In years. A longer life is more likely a number of days.
LONGEST_LIFE = 100.0
# Up to this size, an amount beside a percentage may itself be a performance, such as 1.05.
LARGEST_PERFORMANCE = 2.0


def doubts(option: Contract, market: Market) -> Iterator[str]:
    for field in SUSPECT:
        yield from about_size(field, as_numbers(getattr(market, field)))
    yield from about_terms(option, market)


def about_size(field: str, values: Array) -> Iterator[str]:
    if largest(values) >= SUSPECT[field]:
        position = first_position(np.abs(values) >= SUSPECT[field])
        where, size = f" at position {list(position)}" * bool(position), values[position]
        yield f"{field}{where} is {size:g}, which is read as {100 * size:g}%; for {size:g}% give {size / 100:g}"


def missed_quotes(batch: Batch, names: Any = None) -> Iterator[str]:
    """Fits each smile in each of its markets, and says which quotes the fit misses. `names` has each one's asset."""
    if "smiles" not in batch.beyond_flat:
        return
    reported = set()
    for market in dict.fromkeys(batch.take(batch.beyond_flat["smiles"]).markets()):
        for k, asset in enumerate(market.assets):
            if isinstance(smile := asset.vol, Smile):
                report = smile.fitted(asset.carry(interest(market.rate))).report()
                if report and smile not in reported:
                    reported.add(smile)
                    yield f"the smile of {names[smile] if names else f'asset {k + 1}'}: {report}"


def about_note(note: NoteTerms) -> Iterator[tuple[str, str]]:
    """Each doubt with its field."""
    sizes = {"coupon": note.coupon, "call_coupon": note.call_coupon, "final_coupon": [note.final_coupon]}
    for field, values in sizes.items():
        if (size := max(map(abs, values))) >= SUSPECT_COUPON[field]:
            yield field, f"it is read as {100 * size:g}% of the notional; for {size:g}% give {size / 100:g}"
    if note.missed and not note.memory:
        yield "missed", "without memory it is never paid"
    if any(note.call_coupon) and min(note.call_level) == np.inf:
        yield "call_coupon", "with no call_level it is never paid"


def about_terms(option: Contract, market: Market) -> Iterator[str]:
    if (longest := largest(option.maturity)) > LONGEST_LIFE:
        yield f"maturity is {longest:g}, which is read as years; for days give {longest:g} / 365"
    weights = None
    if isinstance(option, Autocallable):
        found = dict(
            doubt
            for note in option.each(option.initial.shape[-1] if option.initial.ndim else 1).flat
            for doubt in about_note(note)
        )
        yield from (f"{field}: {reason}" for field, reason in found.items())
    elif isinstance(option.payoff, Basket):
        weights = option.payoff.weights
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
        strike = getattr(option, "strike", option.maturity)
        others = [strike.shape, option.maturity.shape, market.rate.shape, *(a.shape[:-1] for a in per_asset)]
        if not any(shape[-1:] == (3,) for shape in others):
            yield (
                "correlation has three values and is read as a batch of three markets, not as the pairs 12, 13 and "
                "23; give those as correlation_matrix=, or for a sweep give the shape (3, 1)"
            )


def _is_correlation_matrix(given: Array) -> bool:
    if given.ndim < 2 or not given.size or not 2 <= given.shape[-1] == given.shape[-2]:
        return False
    return bool(np.allclose(given.diagonal(0, -1, -2), 1) and np.allclose(given, given.swapaxes(-1, -2), atol=1e-3))
