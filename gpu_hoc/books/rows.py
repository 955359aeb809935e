"""Turns a chunk of a book into batches of valid contracts. The reader keeps a reason for every other row."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..api import guards
from ..engine import ageing
from ..engine import batch as batches
from ..engine.batch import Batch, split_by
from ..products.replay import Past
from ..products.rules import BASKET
from ..scheme.events import ExerciseDate
from ..scheme.payoff import MAX, MIN, SUM, Payoff
from ..support import checks
from ..support.checks import Array
from ..support.errors import InputError
from .cells.lives import read_lives
from .cells.reader import CellReader
from .columns.kinds import (
    AMERICAN,
    BERMUDAN,
    BY_RULES,
    DIGITAL,
    EUROPEAN,
    FORWARD,
    KINDS,
    KNOCK_IN,
    KNOCK_OUT,
    NOTE,
    PLAIN,
    STOCK,
    STYLES,
    WINDOW,
)
from .formats.sheet import is_blank
from .further_terms import read_further
from .quotes.market_file import MarketFile
from .row_markets import RowMarkets

_UNDERLYINGS = {"basket": SUM, "spread": SUM, "max": MAX, "min": MIN}
_PAYOFFS = {word: number for number, word in enumerate(_UNDERLYINGS)}
_BASKET, _SPREAD, _MIN = _PAYOFFS["basket"], _PAYOFFS["spread"], _PAYOFFS["min"]
_WRITE_A_KIND = "write call or put, alone or after digital, knock-out or knock-in; or autocallable, forward or stock"
_PRODUCTS = {DIGITAL: batches.DIGITAL, NOTE: batches.NOTE, BY_RULES: batches.PRODUCT}


def read_batches(
    reader: CellReader, file: MarketFile | None = None, any_correlation: bool = False
) -> Iterator[tuple[Array, Batch]]:
    """Each batch with the positions of its rows in the chunk."""
    products = reader.conventions.terms.products
    remedy = _WRITE_A_KIND + "; or the name of a product in the rules file" * bool(products)
    kind = reader.word("kind", {word: number for number, word in enumerate((*KINDS, *products))}, remedy)
    reader.reject(np.isnan(kind), "kind", remedy)
    kind = np.nan_to_num(kind).astype(int)
    product, sign = np.array([*KINDS.values(), *[(BY_RULES, -1)] * len(products)])[kind].T
    rules = np.fromiter([*[None] * len(KINDS), *products.values()], object)[kind]
    on_basket = np.array([False] * len(KINDS) + [BASKET in each.vocabulary.observed for each in products.values()])[
        kind
    ]
    note, dated = product == NOTE, (product == NOTE) | (product == BY_RULES)
    payoff, (style, dates, listed) = (
        np.where(on_basket, _BASKET, _payoff(reader, note, dated)),
        _exercise(reader, product),
    )
    stock, linear = product == STOCK, (product == STOCK) | (product == FORWARD)
    strike, maturity = reader.number("strike", "strike", ~dated & ~stock), read_lives(reader, ~dated & ~stock)
    market = RowMarkets(reader, file, _further_signs(reader, product), any_correlation)
    weight, used = _weights(reader, payoff, market.used), market.used
    if linear.any():
        _check_linear(reader, product, payoff, weight, maturity, market)
        market.drop_the_carry(stock)
    further = read_further(reader, product, style, listed, maturity, market.spot, used, rules, weight)
    with np.errstate(all="ignore"):
        _check_ranges(reader, market.vol, market.rate, market.dividend, further.maturity)
        _check_percentages(reader, strike, np.abs(weight) * market.spot, used)

    good, assets = np.flatnonzero(reader.sound()), used.sum(axis=1)
    payoff[payoff == _SPREAD] = _BASKET
    dates[note & reader.sound()] = [len(each.times) for each in further.terms[note & reader.sound()]]
    # A trade with a past is a batch of its own.
    alone = np.where(further.diaries.astype(bool), np.arange(reader.count), -1)
    keys = alone, dates, further.exercise_times, style, payoff, product, assets
    for members in split_by(*(key[good] for key in keys)):
        rows = good[members]
        one = rows[0]
        n, count = assets[one], int(dates[one]) * (style[one] == BERMUDAN)
        times = further.schedules[further.exercise_times[one]] or [k / count for k in range(1, count + 1)]
        batch = Batch(
            Payoff([*_UNDERLYINGS.values()][int(payoff[one])]), style[one] in (AMERICAN, WINDOW),
            sign[rows].astype(float), strike[rows] * ~linear[rows], further.maturity[rows], market.rate[rows],
            weight[rows, :n],
            market.spot[rows, :n], market.vol[rows, :n], market.dividend[rows, :n], market.correlation[rows, :n, :n],
            events=tuple(map(ExerciseDate, times)), times_in_years=bool(listed[one]),
            product=_PRODUCTS.get(product[one], batches.OPTION),
            terms=None if further.terms[one] is None else further.terms[rows],
            face=further.face[rows] if product[one] in _PRODUCTS else None,
        )  # fmt: skip
        if market.quoted:
            batch = replace(batch, quoted=market.quoted.take(rows).of_first(n))
        if diary := further.diaries[one]:
            try:
                for doubt in ageing.doubts(batch, diary):
                    reader.doubt(alone == one, None, doubt)
                batch = ageing.aged(batch, diary)
            except InputError as error:
                reader.fault(one, None, error)
                continue
        yield rows, _less_the_strike(batch, strike[rows]) if product[one] == FORWARD else batch


def _less_the_strike(calls: Batch, strikes: Array) -> Batch:
    """A forward is a call with a strike of 0, less a sure payment."""
    pasts = [Past()] * len(calls) if calls.past is None else calls.past
    forwards = []
    for past, life, strike in zip(pasts, calls.maturity.tolist(), strikes.tolist(), strict=True):
        if past.is_over:
            forwards.append(past._replace(cash=past.cash and past.cash - strike))
        else:
            forwards.append(past._replace(due=((life, -strike),), paid_today=past.paid_today - strike * (life == 0)))
    return replace(calls, past=np.fromiter(forwards, object))


def _check_linear(
    reader: CellReader, product: Array, payoff: Array, weight: Array, maturity: Array, market: RowMarkets
) -> None:
    stock, linear = product == STOCK, (product == STOCK) | (product == FORWARD)
    reader.reject(linear & (payoff != _BASKET), "payoff", "a stock or a forward is on an asset or a basket")
    short = linear & (market.used & (weight < 0)).any(axis=1)
    reader.reject(short, "weight1", "a stock or a forward takes no negative weight; give each asset its own row")
    reader.reject(stock & (np.abs(reader.raw("strike")) > 0), "strike", "a stock has none; empty the cell")
    reader.reject(stock & (maturity != 0), "kind", "a stock has no maturity; empty that cell, or write forward")
    reader.reject(stock & market.in_another_currency, "currency", "a stock is worth its spot in its own currency")


def _payoff(reader: CellReader, note: Array, dated: Array) -> Array:
    payoff = reader.word("payoff", _PAYOFFS, "write basket, spread, max or min")
    reader.reject(note & (np.abs(payoff - _MIN) > 0), "payoff", "a note is on the worst performance; empty the cell")
    if note.any():
        reader.reject(note & ~np.isnan(reader.raw("strike")), "strike", "a note has none; use put_strike")
    reader.reject(dated & ~note & ~np.isnan(payoff), "payoff", "a product's rules say what it pays; empty the cell")
    return np.where(dated, _MIN, np.nan_to_num(payoff))


def _further_signs(reader: CellReader, product: Array) -> Array:
    """(rows, assets): those that a row's barrier, note or product names."""
    signs = np.zeros((reader.count, reader.conventions.terms.room), dtype=bool)
    barrier = (product == KNOCK_OUT) | (product == KNOCK_IN)
    for family, rows in (("lower", barrier), ("upper", barrier), ("initial", product >= NOTE)):
        for k in range(signs.shape[1]) if rows.any() else ():
            if (cells := reader.cells(f"{family}{k + 1}")) is not None:
                absent = [is_blank(cell) or str(cell).strip().lower() in ("none", "-", "0", "0.0") for cell in cells]
                signs[:, k] |= rows & ~np.array(absent)
    return signs


def _exercise(reader: CellReader, product: Array) -> tuple[Array, Array, Array]:
    """The style, the number of equally spaced Bermudan dates, and where those are a list instead."""
    style = reader.word("exercise", STYLES, "write european, american or bermudan, or window")
    given = reader.raw("exercise_count")
    reader.reject(np.isnan(style) & (given > 1), "exercise", "an exercise_count needs bermudan")
    reader.doubt((style != BERMUDAN) & (given > 1), "exercise_count", "only bermudan exercise reads it")
    if (product != PLAIN).any():
        reader.reject(
            np.isin(product, (DIGITAL, FORWARD, STOCK, NOTE, BY_RULES)) & (style > EUROPEAN),
            "exercise",
            "this kind has no early exercise",
        )
    listed, times = (style == BERMUDAN) & np.isnan(given), reader.cells("exercise_times")
    listed[listed] = [
        times is not None and not is_blank(times[position]) for position in np.flatnonzero(listed).tolist()
    ]
    counted = (style == BERMUDAN) & ~listed
    count = reader.number("exercise_count", "strike", counted)
    valid = (count >= 1) & (count <= checks.MAX_DATES) & (count == np.round(count))
    reader.reject(counted & ~valid, "exercise_count", f"it must be a whole number from 1 to {checks.MAX_DATES:,}")
    return np.nan_to_num(style), np.where(valid, count, 0), listed


def _weights(reader: CellReader, payoff: Array, used: Array) -> Array:
    basket, spread = payoff == _BASKET, payoff == _SPREAD
    reader.reject(spread & (used.sum(axis=1) != 2), "payoff", "a spread takes two assets; use basket with weights")
    weight = np.ones(used.shape)
    weight[spread, 1] = -1
    for k in range(used.shape[1]):
        name = f"weight{k + 1}"
        # One asset needs no weight.
        given = reader.number(name, "weights", used[:, k] & basket, required=used[:, 1])
        conflict = ~basket & used[:, k] & (np.abs(reader.raw(name) - weight[:, k]) > 0)
        reader.reject(conflict, name, "only a basket takes weights; empty the cell, or make the payoff basket")
        weight[:, k] = np.where(basket & ~np.isnan(reader.raw(name)), given, weight[:, k])
    return weight


def _check_ranges(reader: CellReader, vol: Array, rate: Array, dividend: Array, maturity: Array) -> None:
    """Where a limit that involves the life is passed, an implausible life takes the blame."""
    too_long = (maturity > guards.LONGEST_LIFE) & ~np.isnan(reader.raw("maturity"))
    hint = "it is read as years, but looks like a number of days or a date; write 90D, or a date"
    for name, ok, remedy in checks.within_range(vol, rate, dividend, maturity):
        for asset, column in enumerate(ok.reshape(reader.count, -1).T, 1):
            reader.reject(~column & too_long, "maturity", hint)
            reader.reject(~column, name if name == "rate" else f"{name}{asset}", remedy)
    reader.doubt(too_long, "maturity", hint)
    if (like := guards.looks_like_discount_factor(reader.raw("rate"))).any():
        reason = f"it is read as a rate a year; {guards.FOR_A_DISCOUNT_FACTOR}"
        reader.doubt(like & ~reader.in_fractions("rate"), "rate", reason)


def _check_percentages(reader: CellReader, strike: Array, holding: Array, used: Array) -> None:
    """A strike of 95% is 0.95, not a share of the spot. So it needs spots in percent too, and the other way round."""
    relative_strike = reader.in_fractions("strike")
    relative_spot = np.stack([reader.in_fractions(f"spot{k + 1}") for k in range(used.shape[1])], axis=1) & used
    if not (relative_strike.any() or relative_spot.any()):
        return
    amounts = np.where(used & ~relative_spot, holding, 0)
    mixed = relative_strike & (strike != 0) & amounts.any(axis=1)
    remedy = "it is a percentage and the spots are not; give the strike as an amount, or the spots in percent too"
    reader.reject(mixed & (amounts.max(axis=1) > guards.LARGEST_PERFORMANCE), "strike", remedy)
    rebased = (np.abs(amounts.sum(axis=1) - 1) < 1e-3) | ((amounts == 1) | (amounts == 0)).all(axis=1)
    reader.doubt(mixed & ~rebased, "strike", "it is read as a fraction of 1, not of the spot")
    mixed = ~relative_strike & (relative_spot == used).all(axis=1)
    far = np.abs(strike) > guards.LARGEST_PERFORMANCE * np.maximum(holding.sum(axis=1), 1)
    reader.reject(mixed & far, "strike", "the spots are percentages and it is not; give all or none in percent")
