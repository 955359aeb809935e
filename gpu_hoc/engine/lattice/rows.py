"""From the rows of a batch to their results on the lattice: which are planned together, and which marched together."""

import functools
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...markets.model import LEAST_SPOT
from ...products.own_rules import KNOCKED_IN
from ...products.script import Script
from ...scheme.lattice import Program
from ...support.checks import Array
from ...support.lanes import DisagreementError, PartingError
from ..batch import NOTE, Batch
from ..families import families, in_chunks, script_in_lanes
from ..greeks import InSpots
from ..result import Columns, in_money, put_rows
from ..rules.cases import NotOnAGridError
from ..rules.contract import Contract
from ..settings import Settings
from ..solve import Engine
from ..together import side_by_side, together
from ..variants import Figures, Found
from .grids import Grids, shared_by_a_family
from .marches import Marches, perform
from .programs import Programs, Work
from .valuation import FIRST_GRIDS, Valuation

# The most families whose marches go together; on a CPU, only once a family has turned out to be several.
_FAMILIES_ON_A_GPU = 128
_FAMILIES_ON_A_CPU = 8
_ROWS_OF_A_FAMILY = 10_000  # which bounds the memory of a plan
_LARGE_FAMILY = 64  # whose marches on a CPU take longer than their plan
_contract = functools.lru_cache(64)(Contract)


class Asked(NamedTuple):
    settings: Settings
    tol: float
    engine: Engine
    leeway: float  # of the Greeks


def chunks(batch: Batch, engine: Engine) -> list[list[Array]]:
    """Each has some families. The kernel shares a large one's marches among the threads that have no chunk."""
    usual = min(engine.backend.breadth, _FAMILIES_ON_A_GPU)
    return list(in_chunks(families(batch, shared_by_a_family), usual, _ROWS_OF_A_FAMILY))


def has_large_families(batch: Batch) -> bool:
    """On average."""
    return len(batch) >= _LARGE_FAMILY and len(batch) >= _LARGE_FAMILY * len(families(batch, shared_by_a_family))


def march_rows(
    batch: Batch, chunk: Sequence[Array], asked: Asked, columns: Columns, advance: Callable[[int], object]
) -> None:
    """Fills those families' rows of the columns, and tells `advance` of those that have converged."""
    is_filled = np.zeros(len(batch), dtype=bool)
    at_once = _FAMILIES_ON_A_CPU if asked.engine.backend.on_host else _FAMILIES_ON_A_GPU

    def fill(rows: Array, found: Columns) -> None:
        put_rows(columns, rows, found)
        is_filled[rows] = True
        advance(int(np.count_nonzero(found["converged"])))

    def of_a_family(rows: Array) -> Work[None]:
        try:
            return (yield from _Family(batch.take(rows), asked).priced(lambda own, found: fill(rows[own], found)))
        except DisagreementError as error:
            parts = [rows[own][~is_filled[rows[own]]] for own in error.parts]
        for first in range(0, len(parts), at_once):
            yield from side_by_side([of_a_family(own) for own in parts[first : first + at_once] if len(own)])

    together(list(map(of_a_family, chunk)), functools.partial(perform, engine=asked.engine))


def price_spots(one: Batch, batch: Batch, asked: Asked) -> Columns:
    """One contract at each of a batch's spots, under the local volatility of its own."""
    columns = Columns()
    work = _Family(one, asked, batch).priced(lambda _, found: columns.update(found))
    together([work], functools.partial(perform, engine=asked.engine))
    return columns


def march_figures(one: Batch, figures: Figures, tol: float, engine: Engine, leeway: float) -> Found | None:
    unit = 1.0 if one.face is None else abs(one.face.item())

    def work() -> Work[Found | None]:
        marches = Marches(_at_its_spots(one, tol, derivatives=True), engine)
        valuation = Valuation(marches, one.market(0), one.allowed(tol) / unit, one.scale / unit, leeway)
        found = yield from valuation.columns(None, slopes_follow=True, for_figures=True)
        if not found["error"] * unit <= one.allowed(tol):
            return None
        return Found(found["price"].item(), found["error"].item(), *(yield from valuation.figures(figures)))

    with suppress(NotOnAGridError):
        return together([work()], functools.partial(perform, engine=engine))[0]
    return None


def coarsest_programs(family: Batch, tol: float, slopes: bool = True) -> list[Program]:
    """Of the contracts' prices; and with `slopes`, of their adjoints."""
    grids = _at_its_spots(family, tol, derivatives=slopes)
    programs = Programs(grids.plan(0), grids.base)
    return programs.of_prices([programs.numbers]) + (programs.of_adjoints() if slopes else [])


@functools.lru_cache(256)
def obstacle(script: Script) -> str:
    """What the lattice cannot price in these rules; "" if there is nothing."""
    try:
        _contract(script, "").check()
    except NotOnAGridError as error:
        return str(error)
    return ""


def _compiled(family: Batch, flag: str = "") -> Contract:
    return _contract(family.script(0), flag) if len(family) == 1 else Contract(script_in_lanes(family), flag)


def _at_its_spots(family: Batch, tol: float, derivatives: bool) -> Grids:
    today = np.zeros((1, family.assets))
    return Grids(_compiled(family), family.market(0).model(), family.spot, family.correlation, today, tol, derivatives)


class _Family:
    """Contracts that may share their grids; or one, which is read at each of the spots of `at`."""

    def __init__(self, batch: Batch, asked: Asked, at: Batch | None = None) -> None:
        self._batch, self._asked, self._quotes = batch, asked, batch.market(0)
        self._spots, self._points = np.maximum(batch.spot, LEAST_SPOT), np.zeros((1, batch.assets))
        if at is not None:
            self._points = np.log(np.maximum(at.spot, LEAST_SPOT) / self._spots)
        entries = batch if at is None else at
        self._allowed, self._scale = entries.allowed(asked.tol), entries.scale
        self._face = np.ones(len(batch)) if batch.face is None else batch.face
        self._has_chances = asked.settings.chances and batch.product == NOTE

    def priced(self, fill: Callable[[Array, Columns], None]) -> Work[None]:
        """`fill` gets the numbers of some of the contracts, and their results. Raises DisagreementError."""

        def in_parts(marches: Marches) -> Work[None]:
            try:
                return fill(marches.base.contracts, (yield from self._valued(marches)))
            except PartingError as error:
                parts = error.parts
            yield from side_by_side(list(map(in_parts, marches.split(parts))))

        batch, (settings, tol, engine, _) = self._batch, self._asked
        try:
            contract = _compiled(batch, KNOCKED_IN if self._has_chances else "")
            market = self._quotes.model(), self._spots, batch.correlation
            whole = Marches(Grids(contract, *market, self._points, tol, settings.greeks), engine)
            turns = whole.turns(FIRST_GRIDS - 1)
            for rows in turns:
                yield from in_parts(whole.split([rows])[0] if len(turns) > 1 else whole)
        except NotOnAGridError:
            unpriced = {"price": np.nan * self._allowed, "error": np.inf + self._allowed}
            fill(np.arange(len(batch)), in_money(unpriced, self._face, self._allowed))

    def _valued(self, marches: Marches) -> Work[Columns]:
        settings, base = self._asked.settings, marches.base
        entries = slice(None) if len(self._batch) == 1 else base.contracts
        face, allowed, scale = self._face[entries], self._allowed[entries], self._scale[entries]
        unit = np.abs(face) + (face == 0)
        per_unit = np.where(face == 0, np.inf, allowed / unit)
        valuation = Valuation(marches, self._quotes, per_unit, scale / unit, self._asked.leeway)
        in_spots = (
            InSpots(base.model, self._points, base.correlations, self._spots[entries]) if settings.greeks else None
        )
        in_parameters = settings.greeks and not settings.in_spots_only
        found = yield from valuation.columns(in_spots, slopes_follow=in_parameters or self._has_chances)
        if (in_parameters or self._has_chances) and marches.all((found["error"] * unit <= allowed) | (face == 0)):
            if in_parameters:
                found |= yield from valuation.parameter_greeks()
            if self._has_chances:
                found |= yield from valuation.chances(np.array(self._batch.terms[0].times))  # type: ignore[index]
        return in_money(found, face, allowed)
