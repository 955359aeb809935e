"""From the rows of a batch to their simulated results."""

import numpy as np

from ...support.checks import Array
from ..batch import NOTE, Batch
from ..result import Columns, in_money, put_rows
from ..settings import Settings
from ..solve import Engine
from ..variants import Figures, Found
from .valuation import Valuation


def simulate_rows(batch: Batch, index: Array, settings: Settings, tol: float, engine: Engine, columns: Columns) -> int:
    """Fills those rows of the columns, and returns how many they are. Every row takes the same random numbers."""
    part = batch.take(index)
    for row, (place, quotes) in enumerate(zip(index.tolist(), part.markets(), strict=True)):
        face = 1.0 if part.face is None else part.face[row].item()
        unit, allowed = abs(face) or 1.0, part.allowed(tol)[row]
        call_dates = part.terms[row].times if settings.chances and part.product == NOTE else None  # type: ignore[index]
        valuation = Valuation(part.script(row), quotes, part.correlation[row], settings.seed, engine)
        found = valuation.columns(
            tol, allowed / unit if face else np.inf, part.scale[row] / unit, settings.greeks, call_dates
        )
        put_rows(columns, [place], in_money(found, face, allowed))
    return len(index)


def simulate_figures(one: Batch, figures: Figures, settings: Settings, tol: float, engine: Engine) -> Found:
    unit = 1.0 if one.face is None else abs(one.face.item())
    valuation = Valuation(one.script(0), one.market(0), one.correlation[0], settings.seed, engine)
    return valuation.figures(tol, one.allowed(tol).item() / unit, one.scale.item() / unit, figures)
