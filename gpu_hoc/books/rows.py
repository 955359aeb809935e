"""Turns a chunk of a book into batches of valid contracts. The reader keeps a reason for every other row."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from .. import checks, guards
from ..batch import Batch, split_by
from ..checks import Array
from ..scheme.events import ExerciseDate
from ..scheme.payoff import MAX, MIN, SUM, Payoff
from .cells import CellReader
from .lives import read_lives
from .remarks import KINDS

_UNDERLYINGS = {"basket": SUM, "spread": SUM, "max": MAX, "min": MIN}
_PAYOFFS = {word: number for number, word in enumerate(_UNDERLYINGS)}
_BASKET, _SPREAD = _PAYOFFS["basket"], _PAYOFFS["spread"]
_STYLES = ("european", "american", "bermudan")
# Up to this size, an amount beside a percentage may itself be a performance, such as 1.05.
_LARGEST_PERFORMANCE = 2.0


def read_batches(reader: CellReader) -> Iterator[tuple[Array, Batch]]:
    """Each batch with the positions of its rows in the chunk."""
    sign = reader.word("kind", KINDS, "write call or put")
    reader.reject(np.isnan(sign), "kind", "write call or put")
    payoff = np.nan_to_num(reader.word("payoff", _PAYOFFS, "write basket, spread, max or min"))
    style, dates = _exercise(reader)
    strike, rate = (reader.number(name, name, reader.all) for name in ("strike", "rate"))
    maturity = read_lives(reader)
    used = _assets_in_use(reader)
    spot, vol = (_per_asset(reader, name, used) for name in ("spot", "vol"))
    dividend = _per_asset(reader, "dividend", used, required=False)
    weight, correlation = _weights(reader, payoff, used), _correlation(reader, used)
    with np.errstate(all="ignore"):
        _check_ranges(reader, vol, rate, dividend, maturity)
        _check_percentages(reader, strike, np.abs(weight) * spot, used)

    good = np.flatnonzero(reader.sound())
    payoff[payoff == _SPREAD] = _BASKET
    assets = used.sum(axis=1)
    for members in split_by(*(key[good] for key in (dates, style, payoff, assets))):
        rows = good[members]
        one = rows[0]
        n, count = assets[one], int(dates[one])
        yield rows, Batch(
            Payoff([*_UNDERLYINGS.values()][int(payoff[one])]), _STYLES[int(style[one])] == "american",
            sign[rows], strike[rows], maturity[rows], rate[rows],
            weight[rows, :n], spot[rows, :n], vol[rows, :n], dividend[rows, :n], correlation[rows, :n, :n],
            events=tuple(ExerciseDate(k / count) for k in range(1, count + 1)), times_in_years=False,
        )  # fmt: skip


def _per_asset(reader: CellReader, field: str, used: Array, required: bool = True) -> Array:
    return np.stack([reader.number(f"{field}{k + 1}", field, used[:, k], required) for k in range(3)], axis=1)


def _assets_in_use(reader: CellReader) -> Array:
    """(rows, 3). Any sign of an asset counts, so that a forgotten spot is a fault, not a smaller basket."""
    used = np.ones((reader.count, 3), dtype=bool)
    for k in (2, 3):
        signs = [~np.isnan(reader.raw(f"{name}{k}")) for name in ("spot", "vol")]
        others = [f"weight{k}", f"dividend{k}", *(f"corr{j}{k}" for j in range(1, k))]
        used[:, k - 1] = np.any(signs + [np.abs(reader.raw(name)) > 0 for name in others], axis=0)
    used[:, 1] |= used[:, 2]
    return used


def _exercise(reader: CellReader) -> tuple[Array, Array]:
    """The index into _STYLES, and the number of Bermudan dates."""
    style = reader.word("exercise", {s: n for n, s in enumerate(_STYLES)}, "write european, american or bermudan")
    reader.reject(np.isnan(style) & (reader.raw("exercise_count") > 1), "exercise", "an exercise_count needs bermudan")
    count = reader.number("exercise_count", "strike", style == 2)
    valid = (count >= 1) & (count <= checks.MAX_DATES) & (count == np.round(count))
    reader.reject((style == 2) & ~valid, "exercise_count", f"it must be a whole number from 1 to {checks.MAX_DATES:,}")
    return np.nan_to_num(style), np.where(valid, count, 0)


def _weights(reader: CellReader, payoff: Array, used: Array) -> Array:
    basket, spread = payoff == _BASKET, payoff == _SPREAD
    reader.reject(spread & (used.sum(axis=1) != 2), "payoff", "a spread takes two assets; use basket with weights")
    weight = np.ones((reader.count, 3))
    weight[spread, 1] = -1
    for k in range(3):
        name = f"weight{k + 1}"
        # One asset needs no weight.
        given = reader.number(name, "weights", used[:, k] & basket, required=used[:, 1])
        conflict = ~basket & used[:, k] & (np.abs(reader.raw(name) - weight[:, k]) > 0)
        reader.reject(conflict, name, "only a basket takes weights; empty the cell, or make the payoff basket")
        weight[:, k] = np.where(basket & ~np.isnan(reader.raw(name)), given, weight[:, k])
    return weight


def _correlation(reader: CellReader, used: Array) -> Array:
    matrix = np.tile(np.eye(3), (reader.count, 1, 1))
    for i, j in combinations(range(3), 2):
        matrix[:, i, j] = matrix[:, j, i] = reader.number(f"corr{i + 1}{j + 1}", "correlation", used[:, j])
    three = np.flatnonzero(used[:, 2] & reader.sound())
    for position, least in zip(three.tolist(), checks.smallest_eigenvalue(matrix[three]), strict=True):
        if least < -checks.EIGENVALUE_SLACK:
            remedy = f"with corr13 and corr23 it is not positive semi-definite (smallest eigenvalue {least:.3g})"
            reader.fault(position, "corr12", remedy)
    return matrix


def _check_ranges(reader: CellReader, vol: Array, rate: Array, dividend: Array, maturity: Array) -> None:
    """Where a limit that involves the life is passed, an implausible life takes the blame."""
    too_long = (maturity > guards.LONGEST_LIFE) & ~np.isnan(reader.raw("maturity"))
    hint = "it is read as years, but looks like a number of days or a date; write 90D, or a date"
    for name, ok, remedy in checks.within_range(vol, rate, dividend, maturity):
        for asset, column in enumerate(ok.reshape(reader.count, -1).T, 1):
            reader.reject(~column & too_long, "maturity", hint)
            reader.reject(~column, name if name == "rate" else f"{name}{asset}", remedy)
    reader.doubt(too_long, "maturity", hint)


def _check_percentages(reader: CellReader, strike: Array, holding: Array, used: Array) -> None:
    """A strike of 95% is 0.95, not a share of the spot. So it needs spots in percent too, and the other way round."""
    relative_strike = reader.in_fractions("strike")
    relative_spot = np.stack([reader.in_fractions(f"spot{k}") for k in (1, 2, 3)], axis=1) & used
    if not (relative_strike.any() or relative_spot.any()):
        return
    amounts = np.where(used & ~relative_spot, holding, 0)
    mixed = relative_strike & (strike != 0) & amounts.any(axis=1)
    remedy = "it is a percentage and the spots are not; give the strike as an amount, or the spots in percent too"
    reader.reject(mixed & (amounts.max(axis=1) > _LARGEST_PERFORMANCE), "strike", remedy)
    rebased = (np.abs(amounts.sum(axis=1) - 1) < 1e-3) | ((amounts == 1) | (amounts == 0)).all(axis=1)
    reader.doubt(mixed & ~rebased, "strike", "it is read as a fraction of 1, not of the spot")
    mixed = ~relative_strike & (relative_spot == used).all(axis=1)
    far = np.abs(strike) > _LARGEST_PERFORMANCE * np.maximum(holding.sum(axis=1), 1)
    reader.reject(mixed & far, "strike", "the spots are percentages and it is not; give all or none in percent")
