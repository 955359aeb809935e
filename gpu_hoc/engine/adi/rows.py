"""From the rows of a batch to their results: which contract each is today, and which are planned together."""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np

from ...markets.model import LEAST_SPOT, MarketQuotes, Model
from ...products.terms import OptionTerms
from ...support.checks import Array
from ...support.lanes import DisagreementError, Lanes, agreed, lanes_in, lanes_of, plain
from ..batch import DIGITAL, NOTE, Batch, split_by
from ..families import families, in_chunks
from ..greeks import InSpots
from ..result import GREEKS, Columns, in_money, put_rows
from ..routes import Route
from ..settings import Settings
from ..solve import Engine
from ..together import side_by_side, together
from ..variants import Figures, Found
from .case import Case
from .deal import Deal
from .marching import Work, perform
from .options import DigitalDeal, OptionDeal, Vanilla, knocked_today
from .valuation import Asked, Contracts, Valuation
from .watch import rounded
from .worst_of import Note, WorstOfDeal

# By the number of assets: the rows of a chunk on a CPU, and those of one family that are planned together.
_ROWS = (64, 32, 1)
_ROWS_OF_A_FAMILY = (10_000, 10_000, 64)
_ROWS_TIMES_DATES = 3_000_000  # which bounds the memory of a plan
_FEWEST = 6  # contracts that are planned sooner together than one by one
_ONLY = np.zeros(1, dtype=int)  # row


class _TooManyError(DisagreementError):
    """For one plan. The parts are then priced in turn."""


def chunks(batch: Batch, engine: Engine, threads: int) -> Iterator[Array]:
    """A family stays whole, as the kernel shares its marches among the threads that have no chunk."""
    breadth, n = engine.backend.breadth, batch.assets - 1
    usual = max(min(_ROWS[n] * breadth, len(batch) // threads), 1)
    return map(np.concatenate, in_chunks(families(batch), usual, _ROWS_OF_A_FAMILY[n]))


def price_rows(
    batch: Batch,
    index: Array,
    settings: Settings,
    tol: float,
    engine: Engine,
    columns: Columns,
    leaves_to: Route | None = None,
) -> int:
    """Fills those rows of the columns, and returns how many they are."""
    part, today, asked = batch.take(index), np.zeros((1, batch.assets)), Asked.of(batch, settings, tol, leaves_to)
    allowed, scale, model_of = part.allowed(tol), part.scale, cache(MarketQuotes.model)

    def work(rows: Array) -> Work[None]:
        try:
            found = yield from Rows(part, rows, asked, engine, model_of).priced(today, allowed[rows], scale[rows])
        except DisagreementError as error:
            parts, in_turn = error.parts, isinstance(error, _TooManyError)
        else:
            put_rows(columns, index[rows], found)
            return
        for some in ([own] for own in parts) if in_turn else [parts]:
            yield from side_by_side([work(rows[own]) for own in some])

    together(list(map(work, families(part))), partial(perform, points=today, engine=engine))
    return len(index)


def price_spots(one: Batch, batch: Batch, settings: Settings, tol: float, engine: Engine) -> Columns:
    """One contract at each of a batch's spots, under the local volatility of its own.

    Those that have knocked share their marches, and so do the others. Any that this leaves short are priced singly.
    """
    row = Rows(one, _ONLY, Asked.of(one, settings, tol), engine)
    allowed, scale = batch.allowed(tol), batch.scale
    points = np.log(np.maximum(batch.spot, LEAST_SPOT) / np.maximum(one.spot, LEAST_SPOT))
    knocked, columns = row.knocked(points), Columns()

    def fill(index: Array) -> None:
        (found,) = together(
            [row.priced(points[index], allowed[index], scale[index])],
            partial(perform, points=points[index], engine=engine),
        )
        for name, values in found.items():
            columns.setdefault(name, np.zeros((len(batch), *values.shape[1:]), values.dtype))[index] = values

    # A zero spot is far from all others.
    for index in split_by(knocked, *(batch.spot == 0).T):
        fill(index)
    for place in np.flatnonzero(~columns["converged"]):
        fill(np.array([place]))
    return columns


def march_figures(
    one: Batch, figures: Figures, settings: Settings, tol: float, engine: Engine, leaves_to: Route | None
) -> Found | None:
    row = Rows(one, _ONLY, Asked.of(one, settings, tol, leaves_to)._replace(greeks=False, chances=False), engine)
    work = row.figures(figures, one.allowed(tol), one.scale)
    return together([work], partial(perform, points=np.zeros((1, one.assets)), engine=engine))[0]


class Rows:
    """Some of one family, whose numbers are Lanes where they differ. Anything may raise DisagreementError.

    Arrays have a first axis of entries: the contracts, or else the points at which the only one is read.
    """

    def __init__(
        self,
        batch: Batch,
        rows: Array,
        asked: Asked,
        engine: Engine,
        model_of: Callable[[MarketQuotes], Model] = MarketQuotes.model,
    ) -> None:
        self._batch, self._asked, self._engine, first = batch, asked, engine, rows[0]
        self._correlations, self._face = batch.correlation[rows], np.ones(1) if batch.face is None else batch.face[rows]
        spots, weights = lanes_of(batch.spot[rows], _FEWEST), lanes_of(batch.weight[rows], _FEWEST)
        quotes = batch.market(first)
        assets = tuple(own._replace(spot=spot) for own, spot in zip(quotes.assets, spots, strict=True))
        self._quotes = quotes._replace(assets=assets)
        self._model = model_of(self._quotes)
        terms: Any = OptionTerms() if batch.terms is None else lanes_in(batch.terms[rows].tolist(), _FEWEST)
        self._terms: Any = terms
        self._note = Note(terms) if batch.product == NOTE else None
        life = batch.maturity[first].item()
        dates = (min(event.time * (1 if batch.times_in_years else life), life) for event in batch.events)
        self._option = Vanilla(
            batch.payoff.on(batch.assets).underlying,
            batch.sign[first].item(),
            tuple(weight * asset.carry.spot for weight, asset in zip(weights, self._model.assets, strict=True)),
            lanes_of(batch.strike[rows], _FEWEST),
            rounded(life),
            rounded(min(self._terms.start, life)) if batch.american else math.inf,
            frozenset(map(rounded, [*dates, life] if batch.events else ())),
        )

    def knocked(self, points: Array) -> Array:
        if self._note:
            return self._note.flagged_today(self._model, points)
        if not self._terms.barrier:
            return np.zeros(len(points), dtype=bool)
        return knocked_today(self._terms.barrier, self._option.maturity, self._model, points)

    def priced(self, points: Array, allowed: Array, scale: Array) -> Work[Columns]:
        """At points that have all knocked, or none of which has. `allowed` and `scale` are in money."""
        knocked = bool(agreed(self.knocked(points)))
        if (certain := self._certain(points, knocked)) is not None:
            columns = self._from_results(points, *certain)
        else:
            columns = yield from self._valuation(points, knocked, allowed, scale).columns()
        return in_money(columns, self._face, allowed)

    def figures(self, figures: Figures, allowed: Array, scale: Array) -> Work[Found | None]:
        """Of one contract."""
        today = np.zeros((1, self._batch.assets))
        knocked = bool(self.knocked(today)[0])
        if (certain := self._certain(today, knocked)) is not None:
            return figures.of_payoff(certain[0][0])
        return (yield from self._valuation(today, knocked, allowed, scale).figures(figures))

    def _valuation(self, points: Array, knocked: bool, allowed: Array, scale: Array) -> Valuation:
        unit, count = np.abs(self._face), len(self._correlations)
        contracts = Contracts(np.arange(count), self._correlations, allowed / unit, scale / unit, {})
        least = contracts.allowed.min().item() if count == 1 else Lanes(contracts.allowed)
        deal = self._deal(points, knocked, least)
        if count > (most := 1 + _ROWS_TIMES_DATES // (1 + len(deal.dates) + len(deal.watch.dates))):
            raise _TooManyError(contracts.places // most)
        case = Case(deal, self._quotes, self._model, points, self._asked.tol)
        return Valuation(case, contracts, self._asked, self._engine)

    def _deal(self, points: Array, knocked: bool, allowed: Any) -> Deal:
        if self._note:
            return WorstOfDeal(self._note, knocked, self._model, points, allowed)
        if self._batch.product == DIGITAL:
            return DigitalDeal(self._option, self._model)
        return OptionDeal(self._option, None if knocked else self._terms.barrier, self._model, points, allowed)

    def _certain(self, points: Array, knocked: bool) -> tuple[Array, bool] | None:
        """The value and derivatives of a contract that needs no march, and whether it is at its maturity."""
        barrier, expired = getattr(self._terms, "barrier", None), self._option.maturity == 0
        is_void = agreed(self._face == 0) or (barrier and (expired or knocked) and knocked != barrier.knocks_in)
        if not (is_void or expired):
            return None
        payoff = self._option.excess(points.repeat(len(self._correlations), axis=0))
        if is_void:
            return _constant(payoff, plain(barrier.rebate) if barrier else 0.0), False
        above, on_kink = payoff[:, :1] > 0, payoff[:, 0] == 0
        payoff = np.where(above, _constant(payoff, 1.0) if self._batch.product == DIGITAL else payoff, 0)
        payoff[on_kink, 1:] = np.nan
        return payoff, True

    def _from_results(self, points: Array, results: Array, at_maturity: bool) -> Columns:
        count, n = len(results), points.shape[1]
        exact = np.full(count, np.nan if self._asked.points or self._asked.steps else 0.0)
        columns = {"price": results[:, 0], "error": exact, "exercised": np.zeros(count, dtype=bool)}
        if self._asked.greeks:
            in_spots = InSpots(self._model, points.repeat(len(self._correlations), axis=0), self._correlations)
            greeks = {name: np.zeros((count, *(n,) * axes)) for name, axes in GREEKS.items()}
            if at_maturity:
                greeks |= in_spots.greeks(in_spots.entries(results))
            if self._batch.american:
                greeks["theta"] = np.minimum(greeks["theta"], 0)
            columns |= greeks | {f"{name}_error": (0 * values.T + exact).T for name, values in greeks.items()}
        return columns


def _constant(like: Array, value: float) -> Array:
    results = np.zeros_like(like)
    results[:, 0] = value
    return results
