"""The same book on a later day, and the markets that lead from one day's to another's."""

from collections import defaultdict
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np

from ..books.cells.dates import Moment
from ..books.notes import Silent
from ..books.opening import Reading, read_market_files
from ..books.quotes.market_lines import DIVIDENDS, Line, asset_key
from ..markets.calendars import DAYS_A_YEAR, days_between
from ..markets.fixings import Closes, no_closes
from .moves import Move, moved
from .trades import World

FACTORS = ("time", "spot", "vol", "rates", "dividends", "correlation", "fx")
_FACTOR_OF = {
    **{name: name for name in ("spot", "vol", "correlation")},
    **dict.fromkeys(("rate", "foreign_rate", "funding_spread"), "rates"),
    **dict.fromkeys(("dividend", "cash_dividend", "proportional_dividend"), "dividends"),
}


def on_a_later_day(world: World, market: Any, reading: Reading, day: date | None) -> World:
    """With the same quotes, read from `market` as of `day`. With no valuation date it is one day later.

    The world's own spots stand for its day's closes, where the fixings have none.
    """
    usual, valuation = world.conventions, world.conventions.valuation
    days = days_between(valuation.day, day, usual.day_count) if valuation and day else 1
    conventions = replace(usual, elapsed=days / DAYS_A_YEAR[usual.day_count], notes=Silent())
    if not (valuation and day):
        return World(world.file, conventions)
    spots = world.spots

    def closes_of(name: str) -> Closes:
        known, today = (usual.closes_of or no_closes)(name), valuation.day.toordinal()
        if today in known.days or asset_key(name) not in spots:
            return known
        place = int(known.days.searchsorted(today))
        return Closes(
            known.name, np.insert(known.days, place, today), np.insert(known.values, place, spots[asset_key(name)])
        )

    later = Moment(day, valuation.clock, valuation.offset)
    file = read_market_files(market, replace(reading, valuation_date=str(later)), None, Silent(), drops_expired=True)
    return World(
        file,
        replace(conventions, valuation=later, closes_of=closes_of),
        valuation.day,
        _paid(world, conventions.elapsed),
    )


def _paid(world: World, years: float) -> dict[str, float]:
    """The dividends on one share of each asset in that time, at the world's own spots."""
    paid = defaultdict[str, float](float)
    for line in world.file.lines:
        if line.field in DIVIDENDS and not line.fault and 0 < (line.time or 0) <= years + 1e-9:
            paid[line.asset] += line.value * (1 if line.field == "cash_dividend" else world.spots.get(line.asset, 0))
    return paid


def steps_between(first: World, last: World, sticky: str) -> list[World]:
    """From `first`, on the later day: one market for each of FACTORS, with that and those before it as in `last`."""
    pairs = {one + other for one in last.file.currencies for other in last.file.currencies}

    def factor(line: Line) -> int:
        return FACTORS.index("fx" if {line.asset, line.other} & pairs else _FACTOR_OF.get(line.field, "fx"))

    before, after = first.spots, last.spots
    # Only the strikes of these lines are used, as their spots are replaced.
    rises = [Move("spot", (name,), after[name] / spot - 1) for name, spot in before.items() if spot and name in after]
    old, worlds = moved(first.file.lines, [move for move in rises if move.assets[0] not in pairs], sticky), [first]
    for done in range(1, len(FACTORS)):
        lines = [line for line in old if factor(line) > done] + [
            line for line in last.file.lines if factor(line) <= done
        ]
        held = before if sticky == "local" and FACTORS[done] == "spot" else None
        worlds.append(replace(first, file=last.file).with_lines(lines, held))
    return worlds
