"""A book's trades, each valued in any number of markets."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from ..api.pricing import failure_reason
from ..books.cells.numbers import CellError, Marks, parse_number
from ..books.cells.reader import CellReader, Conventions
from ..books.cluster import Cluster, Local
from ..books.columns.names import normalise
from ..books.columns.survey import NumberColumn, Survey, marks_of
from ..books.formats.sheet import Chunk, Sheet, is_blank
from ..books.notes import Silent
from ..books.quotes.currencies import conversion, payout_currency
from ..books.quotes.market_file import MarketFile
from ..books.quotes.market_lines import Line
from ..books.row_markets import trade_labels
from ..books.rows import read_batches
from ..books.run import note_doubts
from ..engine.batch import NOTE, OPTION, PRODUCT, Batch, in_market
from ..engine.routes import Route, choose_routes, default_tol
from ..engine.settings import Settings
from ..support.checks import Array
from ..support.errors import InputError
from .moves import Move, moved

TOTAL = "total"
# Differences magnify the errors of prices, so on one or two assets those get this share of the usual tolerance.
_FINER_FOR_OPTIONS = 0.1
_FINER_FOR_NOTES = 0.25
_MARKETS_KEPT = 1024
_TRADES_A_THREAD = 2  # of a cluster
_OWN_QUOTES = ("rate", "spot", "vol", "dividend", "corr")


class Value(NamedTuple):
    """In money. NaN, with a reason, where a trade could not be priced."""

    amount: float
    error: float
    fault: str = ""


class Trade(NamedTuple):
    chunk: Chunk  # of its one row
    quantity: float
    groups: tuple[str, ...]
    fault: str


@dataclass(frozen=True, eq=False)
class World:
    """A market on a date. With `cash_since`, a trade's value includes what it has paid from that day on."""

    file: MarketFile
    conventions: Conventions
    cash_since: date | None = None
    dividends_paid: Mapping[str, float] = field(default_factory=dict)  # since then, on one share of each asset

    def with_lines(self, lines: list[Line], held: Mapping[str, float] | None = None) -> "World":
        return replace(self, file=MarketFile(lines, self.file.names, Silent(), held))

    @property
    def spots(self) -> dict[str, float]:
        return {line.asset: line.value for line in self.file.lines if line.field == "spot"}


class Position(NamedTuple):
    """A trade in one market."""

    batch: Batch  # of its one row
    route: Route
    factor: float  # its quantity, in the report's currency
    cash: float  # that one unit has paid
    row: int
    labels: tuple[list[str], str, str]  # its assets, its currency and its issuer, as the market file's keys


class Desk:
    def __init__(
        self, sheet: Sheet, survey: Survey, settings: Settings, by: str | None, currency: str, client: Any
    ) -> None:
        self._sheet, self._survey, self._settings = sheet, survey, settings
        self._currency, self._currencies = currency, set[str]()
        self.assets: dict[str, None] = {}  # the names of those that the trades so far are on
        keys = list(map(normalise, sheet.header))
        if by is not None and normalise(by) not in keys:
            raise InputError(
                f"by is {by!r}, and the book has no such column; its header is {', '.join(sheet.header)[:300]}"
            )
        self._by = None if by is None else keys.index(normalise(by))
        self._quantity = next((keys.index(name) for name in ("quantity", "qty") if name in keys), None)

        @functools.cache
        def where(tol: float | None) -> Local | Cluster:
            own = replace(settings, tol=tol)
            return Local(own, int) if client is None else Cluster(client, own, int)

        self._where = where
        # The trades that may be in flight while another is started.
        self.backlog = 0 if client is None else _TRADES_A_THREAD * sum(client.nthreads().values())
        self.moved = functools.lru_cache(_MARKETS_KEPT)(self._moved)

    def trades(self, decimal: str | None) -> Iterator[Trade]:
        marks = Marks(decimal) if decimal else self._marks_of_quantities()
        for chunk in self._sheet.chunks():
            remarks = set(self._survey.remarks(chunk))
            for at in (at for at in range(len(chunk.rows)) if at not in remarks):
                cells, number, quantity, fault = [column[at] for column in chunk.columns], chunk.rows[at], 1.0, ""
                if self._quantity is not None and not is_blank(cell := cells[self._quantity]):
                    try:
                        quantity = parse_number(cell, marks)
                    except CellError as error:
                        fault = f"row {number}, column quantity is {str(cell)[:40]!r}: {error}"
                group = () if self._by is None else ("" if is_blank(cells[self._by]) else str(cells[self._by]).strip(),)
                if group == (TOTAL,):
                    raise InputError(f"row {number} is in a group named {TOTAL}, as the whole book is: rename it")
                row = Chunk([number], [[cell] for cell in cells], {})
                yield Trade(row, quantity, (TOTAL, *group), chunk.faults.get(at, fault))

    def values(self, trade: Trade, worlds: Sequence[World], finer: bool = False) -> Callable[[], list[Value]]:
        """Starts to price it in each, and returns what waits for that. `finer` is for prices that are differenced."""
        waits = [self._started(self.position(trade, world), finer) for world in worlds]
        return lambda: [wait() for wait in waits]

    def sums(self, positions: Sequence[Position], tiny: Sequence[bool], weights: Array) -> Callable[[], list[Value]]:
        """The same for the first position's value, and for sums of all their values on shared grids.

        Those that cannot be had in that way are NaN.
        """
        base = positions[0]
        weights = weights * [each.factor / base.factor if base.factor else 1 for each in positions]
        wait = self._where(self._settings.tol).submit_sums([each.batch for each in positions], tiny, weights)
        cash = np.append(base.cash, weights @ [each.cash for each in positions])

        def values() -> list[Value]:
            found = wait()
            return list(
                map(
                    Value,
                    (base.factor * (found["price"] + cash)).tolist(),
                    (abs(base.factor) * found["error"]).tolist(),
                )
            )

        return values

    def needs(self, trade: Trade, world: World) -> list[tuple[str, ...]]:
        """The market file's entries that the trade's value rests on: each a field, and its assets."""
        with world.file.recording() as keys:
            position = self.position(trade, replace(world, conventions=replace(world.conventions, notes=Silent())))
        is_a_stock = isinstance(position, Position) and _is_a_stock(position.batch)
        return [key for key in keys if key[0] == "spot" or not is_a_stock]

    def position(self, trade: Trade, world: World) -> Position | str:
        """Or why it has none."""
        if trade.fault:
            return trade.fault
        number = trade.chunk.rows[0]
        reader = CellReader(trade.chunk, replace(world.conventions, cash_since=world.cash_since))
        for name in reader.conventions.terms.index:
            if name.rstrip("0123456789_") in _OWN_QUOTES:
                reason = "only the market file's quotes are moved; empty the cell"
                reader.reject(~np.isnan(reader.raw(name)), name, reason)
        batch = next((batch for _, batch in read_batches(reader, world.file)), None)
        if batch is None:
            return reader.faults[0]
        ((_, _, route, remark, _),) = choose_routes(batch, self._settings)
        if route is None:
            return f"row {number}: {remark}"
        currency = self._own_currency(reader, world.file)
        try:
            factor = trade.quantity * conversion(world.file, currency, self._currency or currency)
        except InputError as error:
            return f"row {number}: {error}"
        if not isinstance(reader.conventions.notes, Silent):
            note_doubts(reader, np.zeros(1, dtype=int), batch, world.file, remark)
        face = 1.0 if batch.face is None else batch.face.item()
        assets = [trade_labels(reader, f"asset{k + 1}")[0] for k in range(batch.assets)]
        self.assets |= dict.fromkeys(world.file.names.get(asset, asset) for asset in assets)
        cash = 0.0 if batch.past is None else face * batch.past[0].cash
        if _is_a_stock(batch):
            cash = float(batch.weight[0] @ [world.dividends_paid.get(asset, 0.0) for asset in assets])
        issuer = trade_labels(reader, "issuer")[0] * world.file.has_issuers
        return Position(batch, route, factor, cash, number, (assets, currency, issuer))

    def in_near_market(self, trade: Trade, base: Position, world: World) -> Position | str:
        """The same contract, with what is decided today left as it was. That is quicker than reading it again."""
        if _is_a_stock(base.batch):
            return self.position(trade, world)
        assets, currency, issuer = base.labels
        try:
            market = world.file.market(assets, currency * world.file.has_currencies, issuer, Silent())
            factor = trade.quantity * conversion(world.file, currency, self._currency or currency)
            return base._replace(batch=in_market(base.batch, market), factor=factor)
        except InputError:
            return self.position(trade, world)

    def _moved(self, world: World, moves: tuple[Move, ...]) -> World:
        quiet, sticky = replace(world, conventions=replace(world.conventions, notes=Silent())), self._settings.sticky
        return quiet.with_lines(moved(world.file.lines, moves, sticky), world.spots if sticky == "local" else None)

    def _started(self, position: Position | str, finer: bool) -> Callable[[], Value]:
        if isinstance(position, str):
            return lambda: Value(np.nan, np.nan, position)
        batch, route, factor, cash, row, _ = position
        usual = self._settings.tol or default_tol(batch, route)
        tol = self._finer(batch, usual) if finer else self._settings.tol
        wait, allowed = self._where(tol).submit(batch), batch.allowed(usual).item()

        def value() -> Value:
            price, error = (found.item() for found in map(wait().get, ("price", "error")))  # type: ignore[union-attr]
            if not (error <= allowed and np.isfinite(price)):
                return Value(np.nan, np.nan, f"row {row}: {failure_reason(price, error, allowed)}")
            return Value(factor * (price + cash), abs(factor) * error)

        return value

    def _finer(self, batch: Batch, usual: float) -> float | None:
        if self._settings.tol or batch.assets > 2 or usual > 1e-4:
            return self._settings.tol
        return usual * (_FINER_FOR_NOTES if batch.product in (NOTE, PRODUCT) else _FINER_FOR_OPTIONS)

    def _own_currency(self, reader: CellReader, file: MarketFile) -> str:
        """Raises InputError once the trades would be summed in two currencies, or in one that is not known."""
        own = payout_currency(file, trade_labels(reader, "asset1"), trade_labels(reader, "currency")[0])
        self._currencies |= {own} - {""}
        if not self._currency and len(self._currencies) > 1:
            listed = " and ".join(sorted(map(str.upper, self._currencies)))
            raise InputError(f"the book pays in {listed}: give --currency (currency= in Python)")
        if self._currency and not own:
            raise InputError("a currency is asked for, and neither the book nor the market file has the trades' own")
        return own

    def _marks_of_quantities(self) -> Marks:
        column = NumberColumn()
        for chunk in self._sheet.chunks() if self._quantity is not None else ():
            column.add(chunk.columns[self._quantity or 0], "quantity", False)
        others = (self._survey.further | self._survey.numbers).values()
        return marks_of(column.votes, sum((each.votes for each in others), column.votes), self._sheet.points_by_default)


def _is_a_stock(batch: Batch) -> bool:
    """A book reads one as a call with no strike that expires now."""
    return batch.product == OPTION and batch.past is None and not (batch.strike.any() or batch.maturity.any())
