"""From the rows of a batch to their results on the lattice."""

import functools
from contextlib import suppress

import numpy as np

from ...markets.model import LEAST_SPOT
from ...products.script import Script
from ...support.checks import Array
from ..batch import NOTE, Batch
from ..greeks import InSpots
from ..result import Columns, in_money, put_row
from ..settings import Settings
from ..solve import Engine
from .cases import NotOnAGridError
from .marches import Marches
from .timeline import Contract
from .valuation import Valuation

_contract = functools.lru_cache(256)(Contract)


def march_rows(
    batch: Batch, index: Array, settings: Settings, tol: float, engine: Engine, columns: Columns, leeway: float
) -> int:
    """Fills those rows of the columns, and returns how many converged."""
    part = batch.take(index)
    for row, place in enumerate(index.tolist()):
        one = part.take(slice(row, row + 1))
        put_row(columns, place, price_spots(one, one, settings, tol, engine, leeway))
    return int(np.count_nonzero(columns["converged"][index]))


def price_spots(one: Batch, batch: Batch, settings: Settings, tol: float, engine: Engine, leeway: float) -> Columns:
    """One contract at each of a batch's spots, under the local volatility of its own."""
    face, allowed = 1.0 if one.face is None else one.face.item(), batch.allowed(tol)
    unit, quotes, correlation, script = abs(face) or 1.0, one.market(0), one.correlation[0], one.script(0)
    points, model = np.log(np.maximum(batch.spot, LEAST_SPOT) / np.maximum(one.spot, LEAST_SPOT)), quotes.model()
    found = {"price": np.nan * allowed, "error": np.inf + allowed}
    with suppress(NotOnAGridError):
        marches = Marches(_contract(script), model, correlation, points, tol, settings.greeks, engine)
        valuation = Valuation(marches, quotes, allowed / unit if face else np.inf + allowed, batch.scale / unit, leeway)
        in_spots = InSpots(model, points, correlation) if settings.greeks else None
        found = valuation.columns(in_spots, settings.greeks and not settings.in_spots_only)
        if settings.chances and one.product == NOTE and (found["error"] * unit <= allowed).all():
            found |= valuation.chances(script, np.array(one.terms[0].times))  # type: ignore[index]
    return in_money(found, face, allowed)


@functools.lru_cache(4096)
def obstacle(script: Script) -> str:
    """What the lattice cannot price in these rules; "" if there is nothing."""
    try:
        _contract(script).check()
    except NotOnAGridError as error:
        return str(error)
    return ""
