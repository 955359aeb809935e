"""From the rows of a batch to their results on the lattice."""

import functools
from contextlib import suppress

import numpy as np

from ...backends.numpy_backend import NumpyBackend
from ...markets.model import LEAST_SPOT
from ...products.own_rules import KNOCKED_IN
from ...products.script import Script
from ...scheme.lattice import Program
from ...support.checks import Array
from ..batch import NOTE, Batch
from ..greeks import InSpots
from ..result import Columns, in_money, put_rows
from ..rules.cases import NotOnAGridError
from ..rules.contract import Contract
from ..settings import Settings
from ..solve import Engine
from ..together import together
from ..variants import Figures, Found
from .marches import Marches, Work, perform
from .valuation import Valuation

_contract = functools.lru_cache(64)(Contract)


def march_rows(
    batch: Batch, index: Array, settings: Settings, tol: float, engine: Engine, columns: Columns, leeway: float
) -> int:
    """Fills those rows of the columns, and returns how many converged."""
    part = batch.take(index)
    rows = (part.take(slice(row, row + 1)) for row in range(len(index)))
    works = [_priced(one, one, settings, tol, engine, leeway) for one in rows]
    for place, found in zip(index.tolist(), together(works, functools.partial(perform, engine=engine)), strict=True):
        put_rows(columns, [place], found)
    return int(np.count_nonzero(columns["converged"][index]))


def price_spots(one: Batch, batch: Batch, settings: Settings, tol: float, engine: Engine, leeway: float) -> Columns:
    """One contract at each of a batch's spots, under the local volatility of its own."""
    return together([_priced(one, batch, settings, tol, engine, leeway)], functools.partial(perform, engine=engine))[0]


def march_figures(one: Batch, figures: Figures, tol: float, engine: Engine, leeway: float) -> Found | None:
    unit, quotes = 1.0 if one.face is None else abs(one.face.item()), one.market(0)

    def work() -> Work[Found | None]:
        today = np.zeros((1, one.assets))
        marches = Marches(_contract(one.script(0)), quotes.model(), one.correlation[0], today, tol, True, engine)
        valuation = Valuation(marches, quotes, one.allowed(tol) / unit, one.scale / unit, leeway)
        found = yield from valuation.columns(None, slopes_follow=True, for_figures=True)
        if not found["error"] * unit <= one.allowed(tol):
            return None
        return Found(found["price"].item(), found["error"].item(), *(yield from valuation.figures(figures)))

    with suppress(NotOnAGridError):
        return together([work()], functools.partial(perform, engine=engine))[0]
    return None


def coarsest_programs(one: Batch, tol: float) -> list[Program]:
    """Of a contract's price, and of its adjoint."""
    engine, today = Engine(NumpyBackend(), "fused", one.assets, False), np.zeros((1, one.assets))
    marches = Marches(_contract(one.script(0)), one.market(0).model(), one.correlation[0], today, tol, True, engine)
    return [marches.plan(0).program, marches.plan(0).adjoint]


def _priced(one: Batch, batch: Batch, settings: Settings, tol: float, engine: Engine, leeway: float) -> Work[Columns]:
    face, allowed = 1.0 if one.face is None else one.face.item(), batch.allowed(tol)
    unit, quotes, correlation, script = abs(face) or 1.0, one.market(0), one.correlation[0], one.script(0)
    points, model = np.log(np.maximum(batch.spot, LEAST_SPOT) / np.maximum(one.spot, LEAST_SPOT)), quotes.model()
    found, chances = {"price": np.nan * allowed, "error": np.inf + allowed}, settings.chances and one.product == NOTE
    with suppress(NotOnAGridError):
        contract = _contract(script, KNOCKED_IN) if chances else _contract(script)
        marches = Marches(contract, model, correlation, points, tol, settings.greeks, engine)
        valuation = Valuation(marches, quotes, allowed / unit if face else np.inf + allowed, batch.scale / unit, leeway)
        in_spots = InSpots(model, points, correlation) if settings.greeks else None
        in_parameters = settings.greeks and not settings.in_spots_only
        found = yield from valuation.columns(in_spots, slopes_follow=in_parameters or chances)
        is_priced = (found["error"] * unit <= allowed).all() or not face
        if is_priced and in_parameters:
            found |= yield from valuation.parameter_greeks()
        if is_priced and chances:
            found |= yield from valuation.chances(script, np.array(one.terms[0].times))  # type: ignore[index]
    return in_money(found, face, allowed)


@functools.lru_cache(256)
def obstacle(script: Script) -> str:
    """What the lattice cannot price in these rules; "" if there is nothing."""
    try:
        _contract(script).check()
    except NotOnAGridError as error:
        return str(error)
    return ""
