"""Each row's market: its own cells, and for the rest what a market file says of its assets."""

from itertools import combinations
from typing import Any

import numpy as np

from ..engine.batch import split_by
from ..engine.result import pair_name
from ..markets.fields import Quoted
from ..markets.smile import Smile
from ..support import checks
from ..support.checks import Array
from ..support.errors import InputError
from .cells.numbers import CellError
from .cells.reader import CellReader
from .formats.sheet import is_blank
from .quotes.currencies import Carries, carries
from .quotes.market_file import MarketFile
from .quotes.market_lines import asset_key


def trade_labels(reader: CellReader, column: str) -> list[str]:
    """Each row's currency, issuer or asset, as its key; "" for none."""
    cells = None if column in reader.conventions.kept else reader.cells(column)
    return [""] * reader.count if cells is None else list(map(asset_key, cells))


class RowMarkets:
    """Arrays have the rows on their first axis, and room for every asset that a column names."""

    def __init__(
        self, reader: CellReader, file: MarketFile | None, further_signs: Array, any_correlation: bool
    ) -> None:
        """`further_signs` shows assets that a row's terms name. With `any_correlation` a row may leave those out."""
        self._reader, self._file, self._keys = reader, file, dict[str, int]()
        self._room = room = reader.conventions.terms.room
        # Each asset's place among the keys, and -1 where the row names none.
        self._assets = np.stack([self._named(f"asset{k + 1}") for k in range(room)], axis=1)
        by_payout = bool(file and (file.has_currencies or file.has_issuers))
        self.rate, rate_codes = self._field("rate", "rate", reader.all, (), required=not by_payout)
        self.used = used = self._assets_in_use(further_signs | (self._assets >= 0))
        (self.spot, _), (self.vol, vol_codes), (self.dividend, dividend_codes) = (
            map(
                np.column_stack,
                zip(*(self._field(f"{name}{k + 1}", name, used[:, k], (k,)) for k in range(room)), strict=True),
            )
            for name in ("spot", "vol", "dividend")
        )
        self.correlation = self._correlation(required=not any_correlation)
        self.quoted = self._quoted(file, rate_codes, vol_codes, dividend_codes) if file else None
        self.in_another_currency = np.zeros(reader.count, dtype=bool)
        if file and self.quoted and by_payout:
            self._in_payout_currencies(file, self.quoted)

    def drop_the_carry(self, rows: Array) -> None:
        """A stock is priced as a call with no strike that expires now. With a yield, that call would have a theta."""
        self.dividend[rows] = 0
        if self.quoted:
            self.quoted.dividend[rows], self.quoted.foreign_rate[rows], self.quoted.fx_covariance[rows] = 0, np.nan, 0

    def _in_payout_currencies(self, file: MarketFile, quoted: Quoted) -> None:
        """Gives each row the rate, the dividends and the quantos of its currency and its issuer."""
        reader, keys, found = self._reader, [*self._keys, ""], dict[tuple[Any, ...], Carries | InputError]()
        own_rates, labels = reader.raw("rate").tolist(), [trade_labels(reader, name) for name in ("currency", "issuer")]
        for row in np.flatnonzero(reader.sound()).tolist():
            used = np.flatnonzero(self.used[row])
            assets = tuple(keys[number] for number in self._assets[row, used])
            dividends = tuple(file.table[quoted.dividend[row, k]] or self.dividend[row, k].item() for k in used)
            rate = None if np.isnan(own_rates[row]) else own_rates[row]
            if (key := (assets, labels[0][row], labels[1][row], rate, dividends)) not in found:
                try:
                    quantos = [file.get("quanto", asset) if asset else None for asset in assets]
                    found[key] = carries(file, *key[:3], Carries(rate, list(dividends), quantos))
                except InputError as error:
                    found[key] = error
            if isinstance(own := found[key], InputError):
                reader.fault(row, None, own)
                continue
            self.rate[row], quoted.rate[row] = getattr(own.rate, "typical", own.rate), file.code_of(own.rate)
            for k, (dividend, quanto) in enumerate(zip(own.dividends, own.quantos, strict=True)):
                self.dividend[row, k], quoted.dividend[row, k] = (
                    getattr(dividend, "typical", dividend),
                    file.code_of(dividend),
                )
                if quanto:
                    self.in_another_currency[row] |= np.isnan(quoted.foreign_rate[row, k])
                    quoted.foreign_rate[row, k] = quanto.foreign_rate
                    quoted.fx_covariance[row, k] = quanto.fx_correlation * quanto.fx_vol

    def _named(self, column: str) -> Array:
        def read(cell: Any) -> float:
            if not (key := asset_key(cell)):
                return np.nan
            try:
                assert self._file
                self._file.check_known(key)
            except InputError as error:
                raise CellError(error) from None
            return self._keys.setdefault(key, len(self._keys))

        if not self._file:
            return np.full(self._reader.count, -1)
        for given, meant in self._reader.conventions.terms.near_misses.items():
            if meant == column:
                filled = ~np.fromiter(map(is_blank, self._reader.cells(given) or ()), bool)
                self._reader.reject(
                    filled, given, f"the name is nearly {meant!r}; rename the column, or pass it with --keep"
                )
        if column in self._reader.conventions.terms.doubled:
            self._reader.reject(self._reader.all, column, "two columns have this name; remove or rename one")
        return np.nan_to_num(self._reader.each_distinct(column, read, self._reader.all), nan=-1).astype(int)

    def _assets_in_use(self, signs: Array) -> Array:
        """Any sign of an asset counts, so that a forgotten spot is a fault, not a smaller basket."""
        used, raw = signs.copy(), self._reader.raw
        for k in range(2, self._room + 1):
            used[:, k - 1] |= np.any([~np.isnan(raw(f"{name}{k}")) for name in ("spot", "vol")], axis=0)
            others = [f"weight{k}", f"dividend{k}", *(f"corr{pair_name(j, k)}" for j in range(1, k))]
            used[:, k - 1] |= np.any([np.abs(raw(name)) > 0 for name in others], axis=0)
        used[:, 0] = True
        return np.logical_or.accumulate(used[:, ::-1], axis=1)[:, ::-1]

    def _field(
        self, column: str, field: str, used: Array, assets: tuple[int, ...], required: bool = True
    ) -> tuple[Array, Array]:
        """The numbers, and the codes of any quotes that they stand for."""
        reader, required, codes = self._reader, required and field != "dividend", np.zeros(len(used), dtype=int)
        if not self._file:
            return reader.number(column, field, used, required), codes
        from_file = used & np.isnan(reader.raw(column)) & (self._assets[:, assets] >= 0).all(axis=1)
        values = reader.number(column, field, used, required & ~from_file)
        for rows, entry in self._entries(field, from_file, assets, required):
            values[rows], codes[rows] = getattr(entry, "typical", entry), self._file.codes.get(entry, 0)
        return values, codes

    def _entries(self, field: str, wanted: Array, assets: tuple[int, ...], required: bool) -> list[tuple[Array, Any]]:
        """The rows that share each of the file's entries."""
        assert self._file
        found, keys, wanting = [], list(self._keys), np.flatnonzero(wanted)
        for members in split_by(0 * wanting, *self._assets[wanting][:, assets].T):
            rows = wanting[members]
            names = (keys[self._assets[rows[0], k]] for k in assets)
            try:
                if (entry := (self._file.needed if required else self._file.get)(field, *names)) is not None:
                    found.append((rows, entry))
            except InputError as error:
                for row in rows.tolist():
                    self._reader.fault(row, None, error)
        return found

    def _correlation(self, required: bool) -> Array:
        matrix = np.tile(np.eye(self._room), (self._reader.count, 1, 1))
        for i, j in combinations(range(self._room), 2):
            column = f"corr{pair_name(i + 1, j + 1)}"
            matrix[:, i, j] = matrix[:, j, i] = self._field(column, "correlation", self.used[:, j], (i, j), required)[0]
        three = np.flatnonzero(self.used[:, 2] & self._reader.sound() & required)
        for position, least in zip(three.tolist(), checks.smallest_eigenvalue(matrix[three]), strict=True):
            if least < -checks.EIGENVALUE_SLACK:
                others = "the other correlations" if self.used[position, 3:].any() else "corr13 and corr23"
                remedy = f"with {others} it is not positive semi-definite (smallest eigenvalue {least:.3g})"
                self._reader.fault(position, "corr12", remedy)
        return matrix

    def _quoted(self, file: MarketFile, rate: Array, vol: Array, dividend: Array) -> Quoted:
        quoted = Quoted(file.table, rate, vol, dividend, 0 * vol, np.full(vol.shape, np.nan), np.zeros(vol.shape))
        for k, named in enumerate(self._assets.T >= 0):
            for rows, dividends in self._entries("discrete_dividends", named, (k,), False):
                quoted.discrete_dividends[rows, k] = file.codes[dividends]
            for rows, quanto in self._entries("quanto", named, (k,), False):
                quoted.foreign_rate[rows, k] = quanto.foreign_rate
                quoted.fx_covariance[rows, k] = quanto.fx_correlation * quanto.fx_vol
        for row, k in np.argwhere(quoted.where(vol, Smile)).tolist():
            try:
                file.table[vol[row, k]].check_against(self.spot[row, k])
            except InputError as error:
                self._reader.fault(row, f"asset{k + 1}", error)
        return quoted
