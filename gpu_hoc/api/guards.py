"""Input that can be priced but is probably a mistake, for Python, flags and books alike."""

from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ..engine.batch import NOTE, Batch, Contract
from ..markets.curves import interest
from ..markets.fields import as_numbers
from ..markets.smile import Smile
from ..products.autocallable import Autocallable
from ..products.contracts import Basket, Market
from ..products.in_years import in_years
from ..products.product import Product
from ..products.script import Script
from ..products.terms import DAILY, NoteTerms
from ..support.checks import Array, first_position, largest

if TYPE_CHECKING:
    from ..markets.smile_fit import SmileFit

# From these sizes on, a bare number is more likely a percentage than a fraction.
SUSPECT = {"vol": 3.0, "rate": 1.0, "dividend": 1.0}
SUSPECT_COUPON = {"coupon": 1.0, "call_coupon": 2.0, "final_coupon": 2.0}
# From this size on, a rate is more likely a discount factor.
LIKE_A_DISCOUNT_FACTOR = 0.7
FOR_A_DISCOUNT_FACTOR = "for a discount factor give -log(factor) / years"
PAST_A_DAILY_LEVEL = (
    "a spot is past a level that is watched daily, but today is not watched, so the contract is priced as one that "
    "has not knocked; if it has, say so with knocked_in"
)
# A level that is this factor beyond the quoted strikes lies in a smile's wing.
FAR_BEYOND_THE_QUOTES = 1.15
# In years. A longer life is more likely a number of days.
LONGEST_LIFE = 100.0
# A product's level that is more than this many times a performance is more likely a percentage.
LARGEST_LEVEL = 10.0
# Up to this size, an amount beside a percentage may itself be a performance, such as 1.05.
LARGEST_PERFORMANCE = 2.0


def doubts(option: Contract, market: Market) -> Iterator[str]:
    for field in SUSPECT:
        yield from about_size(field, as_numbers(getattr(market, field)))
    for rate in market.rate.flat if market.rate.dtype == object else [market.rate]:
        yield from about_discount_factors(np.asarray(getattr(rate, "values", rate)))
    yield from about_terms(in_years(option, market)[0] if option.written else option, market)


def about_discount_factors(rates: Array) -> Iterator[str]:
    if largest(rates) >= LIKE_A_DISCOUNT_FACTOR and (like := looks_like_discount_factor(rates)).any():
        size = rates[first_position(like)]
        yield f"rate is {size:g}, which is read as {100 * size:g}% a year; {FOR_A_DISCOUNT_FACTOR}"


def looks_like_discount_factor(rates: Array) -> Array:
    return (rates >= LIKE_A_DISCOUNT_FACTOR) & (rates < SUSPECT["rate"])


def about_batch(batch: Batch) -> Iterator[str]:
    """What takes a contract and its market together."""
    yield from about_smiles(batch)
    if batch.terms is not None and past_a_daily_level(batch).any():
        yield PAST_A_DAILY_LEVEL


def past_a_daily_level(batch: Batch) -> Array:
    """The rows with a spot past a level that is watched daily, and which yet do not say that they have knocked."""
    past, rows, levels = np.zeros(len(batch), dtype=bool), list[int](), list[Any]()
    for row, terms in enumerate(() if batch.terms is None else batch.terms):
        if isinstance(terms, NoteTerms):
            if terms.knock_in_times == DAILY and not terms.knocked_in:
                rows.append(row)
                levels.append((terms.knock_in, *terms.initial))
        elif (barrier := getattr(terms, "barrier", None)) and barrier.times == DAILY and not barrier.knocked:
            rows.append(row)
            levels.append(barrier.lower + barrier.upper)
    if rows:
        table, spots, n = np.array(levels), batch.spot[rows], batch.assets
        lower, upper = (table[:, :1] * table[:, 1:], np.inf) if batch.product == NOTE else (table[:, :n], table[:, n:])
        past[rows] = ((spots < lower) | (spots > upper)).any(axis=1)
    return past if batch.past is None else past & np.array([not own.is_over for own in batch.past], dtype=bool)


def about_size(field: str, values: Array) -> Iterator[str]:
    if largest(values) >= SUSPECT[field]:
        position = first_position(np.abs(values) >= SUSPECT[field])
        where, size = f" at position {list(position)}" * bool(position), values[position]
        yield f"{field}{where} is {size:g}, which is read as {100 * size:g}%; for {size:g}% give {size / 100:g}"


def about_smiles(batch: Batch, names: Any = None) -> Iterator[str]:
    """Fits each smile in each of its markets. Says which quotes the fit misses, and which levels lie far beyond them.

    `names` has each smile's asset.
    """
    if not (batch.quoted and batch.under_smiles.any()):
        return
    reported, part = set(), batch.take(batch.under_smiles)
    rows_of = defaultdict(list)
    for row, market in enumerate(part.markets()):
        rows_of[market].append(row)
    for market, rows in rows_of.items():
        for k, asset in enumerate(market.assets):
            if not isinstance(smile := asset.vol, Smile):
                continue
            fit = smile.fitted(asset.carry(interest(market.rate)))
            beyond = (_beyond_the_quotes(fit, part.maturity[row], part.levels(row, k)) for row in rows)
            for topic, report in (("fit", fit.report()), ("wings", next(filter(None, beyond), ""))):
                if report and (smile, topic) not in reported:
                    reported.add((smile, topic))
                    yield f"the smile of {names[smile] if names else f'asset {k + 1}'}: {report}"


def _beyond_the_quotes(fit: "SmileFit", maturity: float, levels: list[float]) -> str:
    lowest, highest = fit.quoted_range(maturity)
    for level in levels:
        if not lowest / FAR_BEYOND_THE_QUOTES <= level <= highest * FAR_BEYOND_THE_QUOTES:
            return (
                f"a level of {level:g} lies far beyond the quoted strikes, which run from {lowest:g} to {highest:g}, "
                "so the price rests on the fit's extrapolated wings"
            )
    return ""


def about_note(note: NoteTerms | Autocallable) -> Iterator[tuple[str, str]]:
    """Each doubt with its field. An Autocallable may be a batch."""
    for field, suspect in SUSPECT_COUPON.items():
        if (size := largest(np.asarray(getattr(note, field)))) >= suspect:
            yield field, f"it is read as {100 * size:g}% of the notional; for {size:g}% give {size / 100:g}"
    if np.any(np.logical_and(note.missed, np.logical_not(note.memory))):
        yield "missed", "without memory it is never paid"
    if np.any(np.any(note.call_coupon, axis=-1) & np.isinf(note.call_level).all(axis=-1)):
        yield "call_coupon", "with no call_level it is never paid"


def about_script(script: Script, performance: float) -> Iterator[str]:
    """`performance` is today's, of the first asset."""
    for level in sorted(script.levels(0))[-1:]:
        if level > LARGEST_LEVEL * max(performance, 1):
            yield f"a level of {level:g} is read as {100 * level:g}% of initial; for {level:g}% give {level / 100:g}"


def _assets_of(product: Product, market: Market) -> int:
    arrays = (product.initial, product.weight, market.spot, market.vol, market.dividend, market.discrete_dividends)
    return max(len(market.quanto or [0]), *(array.shape[-1] for array in arrays if array is not None and array.ndim), 1)


def about_terms(option: Contract, market: Market) -> Iterator[str]:
    if (longest := largest(option.maturity)) > LONGEST_LIFE:
        yield f"maturity is {longest:g}, which is read as years; for days give {longest:g} / 365"
    weights = None
    if isinstance(option, Autocallable):
        yield from (f"{field}: {reason}" for field, reason in about_note(option))
        dates = len(option.times)
        if option.issuer_call.shape[-1:] == (dates,) and dates > 1:
            yield (
                f"issuer_call has {dates} values and is read as a batch of {dates} notes, not as one value a date; "
                f"give the dates as issuer_call_times=, or for a batch give the shape ({dates}, 1)"
            )
    elif isinstance(option, Product):
        yield from (f"no rule reads the term {name}" for name in option.unused)
        for terms in option.each(_assets_of(option, market)).flat[:1]:
            yield from about_script(terms.script, market.spot.flat[0] / terms.initial[0] if market.spot.size else 1)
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
