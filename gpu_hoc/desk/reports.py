"""The three reports, as columns."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import timedelta
from itertools import chain, pairwise, product
from typing import Any

from ..books.notes import Notes
from ..books.opening import Reading, Sources, opened, read_market_files
from ..books.quotes.market_lines import asset_key
from ..engine.runner import engine_for
from ..engine.settings import Settings
from ..products.contracts import Market
from ..support import checks
from ..support.errors import InputError
from ..support.progress import progress_bar
from .measures import THETA, VALUE, Figure
from .moves import Move
from .passing import FACTORS, on_a_later_day, steps_between
from .risk import Risk
from .totals import Report, Totals, as_report, combination
from .trades import TOTAL, Desk, Trade, Value, World

_SHIFTED = ("spot", "vol", "correlation")


@dataclass(frozen=True)
class Request:
    """What the three reports share."""

    book: Any
    reading: Reading
    sources: Sources
    settings: Settings
    by: str | None = None
    currency: str | None = None
    client: Any = None
    progress: bool = False
    assets: list[str] = field(default_factory=list)  # which a report fills with the names of its trades'


def risk_report(request: Request) -> Report:
    totals = Totals()
    with _opened(request) as (desk, today, each_trade):
        valuation = today.conventions.valuation
        next_day = valuation and valuation.day + timedelta(1)
        tomorrow = on_a_later_day(today, request.sources.market, request.reading, next_day)
        for trade, measures in each_trade(Risk(desk, today, tomorrow).of):
            for figure, value in measures.items():
                totals.add(trade, figure, value)
            if measures[VALUE].fault:
                totals.spoil(trade, measures[VALUE].fault)

    def cells(group: str, figure: Figure) -> tuple[Any, ...]:
        asset, other = (today.file.names.get(key, "") for key in figure[1:3])
        return group, figure.measure, asset, other, math.nan if figure.time == math.inf else figure.time

    rows = totals.rows([VALUE, THETA], order=lambda figure: figure.place)
    header = "group", "measure", "asset", "other", "time", "value"
    return as_report(header, (((*cells(group, figure), value.amount), value) for group, figure, value in rows))


def stress_report(request: Request, shifts: Sequence[Any], assets: Sequence[str] | str | None) -> Report:
    """`shifts` are those of the spots, the volatilities and the correlations."""
    each = (checks.numbers(name, given, "price").ravel().tolist() for name, given in zip(_SHIFTED, shifts, strict=True))
    if not (scenarios := list(dict.fromkeys(product(*each)))):
        raise InputError("spot, vol and correlation each need at least one move")
    totals = Totals()
    with _opened(request) as (desk, today, each_trade):
        every, chosen = set(today.file.assets), _chosen(assets, today)

        def start(trade: Trade) -> Callable[[], list[Value]]:
            needs = [key for key in desk.needs(trade, today) if set(key[1:]) <= every and set(key[1:]) & chosen]
            edits = [(), *(_edits(scenario, needs) for scenario in scenarios)]
            distinct = list(dict.fromkeys(edits))
            wait = desk.values(trade, [desk.moved(today, moves) if moves else today for moves in distinct])
            return lambda: list(map(dict(zip(distinct, wait(), strict=True)).__getitem__, edits))

        for trade, (value, *stressed) in each_trade(start):
            for scenario, own in zip(scenarios, stressed, strict=True):
                totals.add(trade, scenario, value if value.fault else own)
                totals.add(trade, (scenario, "before"), value)
    before = {(group, key[0]): value for group, key, value in totals.rows([(each, "before") for each in scenarios])}
    rows = (
        ((group, *scenario, value.amount, value.amount - before[group, scenario].amount), value)
        for group, scenario, value in totals.rows(scenarios)
    )
    return as_report(("group", *_SHIFTED, "value", "change"), rows)


def explain_report(request: Request, later_market: Any, later_date: Any) -> Report:
    """`request` has the earlier market and date."""
    later_reading, totals = replace(request.reading, valuation_date=later_date), Totals()
    first, last = request.reading.valuation(), later_reading.valuation()
    if first is None or last is None or last.day < first.day:
        raise InputError(f"the dates are {first} and {last}: give both, the earlier one first")
    with _opened(request) as (desk, today, each_trade):
        aged = on_a_later_day(today, request.sources.market, request.reading, last.day)
        final = replace(aged, file=read_market_files(later_market, later_reading, None, Notes(request.reading.strict)))
        worlds = [today, *steps_between(aged, final, request.settings.sticky)]
        for trade, values in each_trade(lambda trade: desk.values(trade, worlds)):
            for factor, step in zip(FACTORS, pairwise(values), strict=True):
                unchanged = step[0] == step[1] and not step[0].fault
                totals.add(trade, factor, combination((0, 0) if unchanged else (-1, 1), step))
            totals.add(trade, TOTAL, combination((-1, 1), (values[0], values[-1])))
    rows = totals.rows([*FACTORS, TOTAL])
    return as_report(
        ("group", "factor", "value"), (((group, factor, value.amount), value) for group, factor, value in rows)
    )


@contextmanager
def _opened(request: Request) -> Iterator[tuple[Desk, World, Callable[..., Iterator[tuple[Trade, Any]]]]]:
    """The last is a function that starts some work on each trade, and yields the trades with their outcomes."""
    if request.sources.market is None or isinstance(request.sources.market, Market):
        raise InputError("this report moves the quotes of a market file: give --market (market= in Python)")
    if request.client is None:
        engine_for(request.settings, 1)
    with (
        opened(request.book, request.reading, request.sources) as (sheet, survey, conventions, file),
        progress_bar(request.progress, None) as advance,
    ):
        assert file
        desk = Desk(sheet, survey, request.settings, request.by, asset_key(request.currency), request.client)

        def each_trade(start: Callable[[Trade], Callable[[], Any]]) -> Iterator[tuple[Trade, Any]]:
            started = deque[tuple[Trade, Callable[[], Any]]]()
            for trade in chain(desk.trades(request.reading.decimal_mark), [None]):
                if trade:
                    started.append((trade, start(trade)))
                while len(started) > (desk.backlog if trade else 0):
                    earliest, wait = started.popleft()
                    yield earliest, wait()
                    advance(1)

        yield desk, World(file, replace(conventions, reads_pasts=True)), each_trade
        request.assets.extend(desk.assets)


def _chosen(assets: Sequence[str] | str | None, world: World) -> set[str]:
    names = [assets] if isinstance(assets, str) else list(assets or ())
    for name in names:
        try:
            world.file.check_known(asset_key(name))
        except InputError as error:
            raise InputError(f"asset is {name!r}: {error}") from None
    return set(map(asset_key, names)) or set(world.file.assets)


def _edits(scenario: tuple[float, ...], needs: list[tuple[str, ...]]) -> tuple[Move, ...]:
    """Those of a scenario's moves that one trade feels."""
    sizes = dict(zip(_SHIFTED, scenario, strict=True))
    return tuple(Move(name, tuple(assets), sizes[name]) for name, *assets in sorted(needs) if sizes.get(name))
