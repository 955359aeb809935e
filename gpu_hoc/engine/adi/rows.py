"""From the rows of a batch to their results: which contract each is today, and which rows share a case."""

import math
from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...markets.model import LEAST_SPOT, MarketQuotes, Model
from ...products.terms import OptionTerms
from ...support.checks import Array
from ..batch import DIGITAL, NOTE, Batch, split_by
from ..greeks import InSpots
from ..result import GREEKS, Columns, in_money, put_row
from ..settings import Settings
from ..solve import Engine
from ..together import together
from ..variants import Figures, Found
from .case import Case
from .deal import Deal
from .marching import Work, perform
from .options import DigitalDeal, OptionDeal, Vanilla, knocked_today
from .valuation import Asked, Valuation
from .watch import rounded
from .worst_of import WorstOfDeal, flagged_today


def price_rows(batch: Batch, index: Array, settings: Settings, tol: float, engine: Engine, columns: Columns) -> int:
    """Fills those rows of the columns, and returns how many they are."""
    part, today, asked = batch.take(index), np.zeros((1, batch.assets)), Asked.of(batch, settings, tol)
    shared, allowed, scale = Shared.of(part), part.allowed(tol), part.scale
    rows = [Row(part, n, asked, engine, shared) for n in range(len(part))]
    works = [row.priced(today, allowed[n : n + 1], scale[n : n + 1]) for n, row in enumerate(rows)]
    for place, found in zip(
        index.tolist(), together(works, partial(perform, points=today, engine=engine)), strict=True
    ):
        put_row(columns, place, found)
    return len(index)


def price_spots(one: Batch, batch: Batch, settings: Settings, tol: float, engine: Engine) -> Columns:
    """One contract at each of a batch's spots, under the local volatility of its own.

    Those that have knocked share their marches, and so do the others. Any that this leaves short are priced singly.
    """
    row = Row(one, 0, Asked.of(one, settings, tol), engine, Shared.of(one))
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


def march_figures(one: Batch, figures: Figures, settings: Settings, tol: float, engine: Engine) -> Found | None:
    row = Row(one, 0, Asked.of(one, settings, tol)._replace(greeks=False, chances=False), engine, Shared.of(one))
    work = row.figures(figures, one.allowed(tol), one.scale)
    return together([work], partial(perform, points=np.zeros((1, one.assets)), engine=engine))[0]


class Shared(NamedTuple):
    """What rows that differ in their correlations alone need not work out again."""

    markets: list[tuple[MarketQuotes, Model]]  # of each row
    cases: dict[Hashable, Case]

    @classmethod
    def of(cls, batch: Batch) -> "Shared":
        markets = batch.markets()
        models = {quotes: quotes.model() for quotes in set(markets)}
        return cls([(quotes, models[quotes]) for quotes in markets], {})


class Row:
    def __init__(self, batch: Batch, row: int, asked: Asked, engine: Engine, shared: Shared) -> None:
        self._batch, self._asked, self._engine, self._cases = batch, asked, engine, shared.cases
        self._quotes, self._model = shared.markets[row]
        self._correlation, self._face = batch.correlation[row], 1.0 if batch.face is None else batch.face[row].item()
        self._terms: Any = OptionTerms() if batch.terms is None else batch.terms[row]
        life = batch.maturity[row].item()
        dates = (min(event.time * (1 if batch.times_in_years else life), life) for event in batch.events)
        self._option = Vanilla(
            batch.payoff.on(batch.assets).underlying,
            batch.sign[row].item(),
            tuple(
                w * asset.carry.spot for w, asset in zip(batch.weight[row].tolist(), self._model.assets, strict=True)
            ),
            batch.strike[row].item(),
            rounded(life),
            rounded(min(self._terms.start, life)) if batch.american else math.inf,
            frozenset(map(rounded, [*dates, life] if batch.events else ())),
        )

    def knocked(self, points: Array) -> Array:
        if self._batch.product == NOTE:
            return flagged_today(self._terms, self._model, points)
        if not self._terms.barrier:
            return np.zeros(len(points), dtype=bool)
        return knocked_today(self._terms.barrier, self._option.maturity, self._model, points)

    def priced(self, points: Array, allowed: Array, scale: Array) -> Work[Columns]:
        """At points that have all knocked, or none of which has. `allowed` and `scale` are in money."""
        knocked, unit = bool(self.knocked(points)[0]), abs(self._face) or 1.0
        if (certain := self._certain(points, knocked)) is not None:
            columns = self._from_results(points, *certain)
        else:
            columns = yield from self._valuation(points, knocked, allowed / unit, scale / unit).columns()
        return in_money(columns, self._face, allowed)

    def figures(self, figures: Figures, allowed: Array, scale: Array) -> Work[Found | None]:
        today = np.zeros((1, self._batch.assets))
        knocked, unit = bool(self.knocked(today)[0]), abs(self._face)
        if (certain := self._certain(today, knocked)) is not None:
            return figures.of_payoff(certain[0][0])
        return (yield from self._valuation(today, knocked, allowed / unit, scale / unit).figures(figures))

    def _valuation(self, points: Array, knocked: bool, allowed: Array, scale: Array) -> Valuation:
        if (key := (self._quotes, self._terms, self._option, knocked, points.tobytes())) not in self._cases:
            deal = self._deal(points, knocked, allowed.min())
            self._cases[key] = Case(deal, self._quotes, self._model, points, self._asked.tol)
        how = self._asked.leeway, self._asked, self._engine
        return Valuation(self._cases[key], self._correlation, allowed, scale, *how)

    def _deal(self, points: Array, knocked: bool, allowed: float) -> Deal:
        if self._batch.product == NOTE:
            return WorstOfDeal(self._terms, knocked, self._model, points, allowed)
        if self._batch.product == DIGITAL:
            return DigitalDeal(self._option, self._model)
        return OptionDeal(self._option, None if knocked else self._terms.barrier, self._model, points, allowed)

    def _certain(self, points: Array, knocked: bool) -> tuple[Array, bool] | None:
        """The value and derivatives of a contract that needs no march, and whether it is at its maturity."""
        barrier, expired = getattr(self._terms, "barrier", None), self._option.maturity == 0
        if self._face == 0 or (barrier and (expired or knocked) and knocked != barrier.knocks_in):
            return _constant(self._option.excess(points), barrier.rebate if barrier else 0.0), False
        if not expired:
            return None
        payoff = self._option.excess(points)
        above, on_kink = payoff[:, :1] > 0, payoff[:, 0] == 0
        payoff = np.where(above, _constant(payoff, 1.0) if self._batch.product == DIGITAL else payoff, 0)
        payoff[on_kink, 1:] = np.nan
        return payoff, True

    def _from_results(self, points: Array, results: Array, at_maturity: bool) -> Columns:
        count, n = points.shape
        exact = np.full(count, np.nan if self._asked.points or self._asked.steps else 0.0)
        columns = {"price": results[:, 0], "error": exact, "exercised": np.zeros(count, dtype=bool)}
        if self._asked.greeks:
            in_spots = InSpots(self._model, points, self._correlation)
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
