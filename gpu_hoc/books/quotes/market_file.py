"""A market file as the quotes of each asset. What is wrong in it is kept, and fails only what needs it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from itertools import combinations
from typing import Any

import numpy as np

from ...markets.curves import Curve, FallingVarianceError
from ...markets.dividends import Dividends
from ...markets.quanto import Quanto
from ...markets.quotes import Quotes
from ...markets.smile import Smile
from ...products.contracts import Market
from ...support import checks
from ...support.errors import InputError
from ..notes import Notes
from .currencies import Carries, carries
from .market_lines import DIVIDENDS, QUANTO, Line, asset_key

_GROUPS = dict.fromkeys(DIVIDENDS, "discrete_dividends") | dict.fromkeys(QUANTO, "quanto")
_NEED_NO_SPOT = ("correlation", "rate", "funding_spread")
Key = tuple[str, ...]  # a field, and its assets


class MarketFile:
    def __init__(
        self, lines: Iterable[Line], names: dict[str, str], notes: Notes, held: Mapping[str, float] | None = None
    ) -> None:
        """`names` has each asset's own spelling. A smile that is `held` at a spot keeps its local volatility there."""
        self.names = {key: name for key, name in names.items() if key}
        self._entries: dict[Key, Any] = {}
        self._faults: dict[Key, str] = {}
        self.table: list[Any] = [None]
        self.codes: dict[Quotes, int] = {}
        self.smiles: dict[Quotes, str] = {}  # the asset of each
        self._recorded: dict[Key, None] | None = None
        self._derived: dict[bytes, int] = {}
        grouped = defaultdict[Key, list[Line]](list)
        self.lines = lines = list(lines)
        quoted = {line.asset for line in lines if line.field in ("spot", "vol")}
        lines = [_unless_it_names_an_asset(line, quoted) for line in lines]
        self.currencies = {line.other for line in lines if line.field == "currency" and not line.fault}
        self.currencies |= {line.asset for line in lines if line.field == "rate" and line.asset and not line.fault}
        self.issuers = {line.asset for line in lines if line.field == "funding_spread"}
        self.has_currencies, self.has_issuers = bool(self.currencies), bool(self.issuers)
        self._note_strays(lines, quoted, notes)
        for line in lines:
            field, assets = _GROUPS.get(line.field, line.field), sorted(filter(None, (line.asset, line.other)))
            assets = [line.asset] if field == "currency" and line.asset else assets
            if not line.fault:
                grouped[(field, *assets)].append(line)
            elif not field and not assets:
                raise InputError(line.fault)
            else:
                # A line that has lost its field or an asset spoils all that it could have been.
                whole = len(assets) == {"correlation": 2}.get(field, 1)
                for key in [(field, *assets)] if field and (whole or not assets) else [("", each) for each in assets]:
                    self._faults.setdefault(key, line.fault)
        for key, own in grouped.items():
            try:
                entry = _entry(key[0], own)
                is_held = held and isinstance(entry, Smile) and key[1] in held
                self._keep(key, entry.with_spot_moved(held[key[1]], 0, "local") if held and is_held else entry)
            except InputError as error:
                self._faults.setdefault(key, str(error))

    def check_known(self, asset: str) -> None:
        if asset not in self.names:
            close = "".join(
                f"; perhaps {self.names[key]!r} is meant" for key in get_close_matches(asset, self.names, 1)
            )
            raise InputError(f"the market file has no such asset{close}")
        if fault := self._faults.get(("", asset)):
            raise InputError(fault)

    def get(self, field: str, *assets: str) -> Any:
        """None if the file has nothing. Raises InputError if what it has is faulty."""
        key = field, *sorted(assets)
        if self._recorded is not None and key in self._entries:
            self._recorded[key] = None
        if fault := self._faults.get(key) or self._faults.get((field,)):
            raise InputError(fault)
        return 1.0 if len(assets) == 2 and assets[0] == assets[1] else self._entries.get(key)

    @contextmanager
    def recording(self) -> Iterator[dict[Key, None]]:
        """Collects the keys of the entries that are looked up."""
        self._recorded = {}
        try:
            yield self._recorded
        finally:
            self._recorded = None

    def needed(self, field: str, *assets: str) -> Any:
        if (entry := self.get(field, *assets)) is None:
            named = " and ".join(self.names[asset] for asset in assets)
            raise InputError(f"the market file has no {field}" + f" for {named}" * bool(assets))
        return entry

    @classmethod
    def of_market(cls, market: Market, notes: Notes) -> "MarketFile":
        """Of one market whose assets have names."""
        if market.assets is None:
            raise InputError("market is a Market with no names for its assets: give it assets=, or use read_market")
        keys, n = list(map(asset_key, market.assets)), len(market.assets)
        file = cls((), dict(zip(keys, market.assets, strict=True)), notes)
        matrix = market.correlation if market.correlation_matrix is None else market.correlation_matrix
        fields = {name: getattr(market, name) for name in ("spot", "vol", "dividend", "discrete_dividends", "quanto")}
        try:
            file._keep(("rate",), market.rate.item())
            for name, values in fields.items():
                for key, entry in zip(keys, np.broadcast_to(np.array(values), n).tolist(), strict=True):
                    file._keep((name, key), entry)
            for i, j in combinations(range(n), 2) if matrix is not None else ():
                file._keep(
                    ("correlation", *sorted((keys[i], keys[j]))), np.broadcast_to(np.array(matrix), (n, n))[i, j].item()
                )
        except ValueError:
            raise InputError("market is a batch of markets, and a book takes one") from None
        return file

    @property
    def assets(self) -> list[str]:
        """In the file's order. Currencies, their pairs and issuers are not among them."""
        pairs = {one + other for one in self.currencies for other in self.currencies}
        issuers = {key for key in self.issuers if ("spot", key) not in self._entries}
        return [key for key in self.names if key not in self.currencies | pairs | issuers][::-1]

    def code_of(self, entry: Any) -> int:
        """Its place in the table; 0 for a number. A curve that is derived from the file's joins the table."""
        if not isinstance(entry, Curve):
            return 0
        if entry not in self.codes:
            content = entry.times.tobytes() + entry.values.tobytes()
            if content not in self._derived:
                self._derived[content] = len(self.table)
                self.table.append(entry)
            return self._derived[content]
        return self.codes[entry]

    def market(self, assets: Sequence[str] | str | None, currency: str, issuer: str, notes: Notes) -> Market:
        every = [self.names[key] for key in self.assets]
        given = every if assets is None else [assets] if isinstance(assets, str) else list(assets)
        if not 1 <= len(given) <= checks.MAX_ASSETS:
            raise InputError(f"assets has {len(given)} names: give 1 to {checks.MAX_ASSETS} of the market file's")
        keys = list(map(asset_key, given))
        for name, key in zip(given, keys, strict=True):
            try:
                self.check_known(key)
            except InputError as error:
                raise InputError(f"assets has {name!r}: {error}") from None
        matrix = np.eye(len(keys))
        for i, j in combinations(range(len(keys)), 2):
            matrix[i, j] = matrix[j, i] = self.needed("correlation", keys[i], keys[j])
        if (currency and not self.has_currencies) or (issuer and not self.has_issuers):
            raise InputError(f"the market file has no {'funding_spread' if issuer else 'currency'}")
        if lacks_a_rate := self.get("rate") is None and not self.has_currencies:
            notes.doubt("the market file has no rate, so it is 0")
        dividends, quantos = (
            [self.get("dividend", key) or 0.0 for key in keys],
            [self.get("quanto", key) for key in keys],
        )
        own = carries(self, keys, currency, issuer, Carries(0.0 if lacks_a_rate else None, dividends, quantos))
        optional: dict[str, Any] = {
            "discrete_dividends": [self.get("discrete_dividends", key) for key in keys],
            "quanto": own.quantos,
        }
        return Market(
            spot=[self.needed("spot", key) for key in keys],
            vol=[self.needed("vol", key) for key in keys],
            dividend=own.dividends,
            rate=own.rate,
            correlation_matrix=matrix,
            assets=[self.names[key] for key in keys],
            **{field: each for field, each in optional.items() if any(each)},
        )

    def _note_strays(self, lines: list[Line], quoted: set[str], notes: Notes) -> None:
        """A faulty line fails the rows that need it. One that no row can need would vanish without these notes."""
        has_currency_lines = any(line.field == "currency" for line in lines)
        for line in lines:
            if line.fault and (line.asset or line.other) and (line.field == "rate" or line.asset not in quoted):
                notes.doubt(f"{line.fault}. The line is not used", topic=f"stray {line.field} {line.asset}")
            elif line.field == "rate" and line.asset and not has_currency_lines:
                notes.doubt(
                    f"{line.source}'s row {line.row} is a rate for {line.asset.upper()}, and no asset has a currency; "
                    "it serves only rows with that in their column currency",
                    topic=f"stray rate {line.asset}",
                )
            elif quoted and line.asset and line.asset not in quoted and line.field not in _NEED_NO_SPOT:
                close = "".join(
                    f"; perhaps {self.names[k]!r} is meant" for k in get_close_matches(line.asset, quoted, 1)
                )
                notes.doubt(
                    f"{line.source}'s row {line.row} gives {line.field} for {self.names[line.asset]!r}, which has no "
                    f"spot and no vol there{close}",
                    topic=f"stray {line.asset}",
                )

    def _keep(self, key: Key, entry: Any) -> None:
        self._entries[key] = entry
        if isinstance(entry, Quotes):
            self.codes[entry] = len(self.table)
            self.table.append(entry)
        if isinstance(entry, Smile):
            self.smiles[entry] = self.names[key[1]]


def _unless_it_names_an_asset(line: Line, quoted: set[str]) -> Line:
    if line.field != "rate" or line.asset not in quoted or line.fault:
        return line
    return line._replace(
        fault=str(_fault(line, "a rate is a currency's, not an asset's; for a quanto write foreign_rate"))
    )


def _entry(field: str, lines: list[Line]) -> Any:
    """Of one field of one asset, or of one pair."""
    seen: dict[tuple[Any, ...], Line] = {}
    for line in lines:
        if (first := seen.setdefault((line.field, line.asset, line.time, line.strike), line)) is not line:
            raise _fault(line, f"it is a duplicate of row {first.row}; remove one")
    if field == "correlation":
        if lines[-1].value != lines[0].value:
            raise _fault(lines[-1], f"row {lines[0].row} gives this pair another correlation; remove one")
        if lines[0].asset == lines[0].other and lines[0].value != 1:
            raise _fault(lines[0], "an asset's correlation with itself is 1")
        return lines[0].value
    if field == "currency":
        return lines[0].other
    if field == "quanto":
        values = {line.field: line.value for line in lines}
        if missing := [name for name in QUANTO if name not in values]:
            raise _fault(lines[0], f"a quanto also needs {' and '.join(missing)}")
        return Quanto(**values)
    if field == "discrete_dividends":
        times = sorted({line.time or 0.0 for line in lines})
        paid = {(line.field, line.time): line.value for line in lines}
        return Dividends(times, *([paid.get((name, time), 0.0) for time in times] for name in DIVIDENDS))
    return _quotes(field, lines)


def _quotes(field: str, lines: list[Line]) -> float | Curve | Smile:
    forms = ["a constant" if line.time is None else "a curve" if line.strike is None else "a smile" for line in lines]
    for line, form in zip(lines, forms, strict=True):
        if form != forms[0]:
            raise _fault(line, f"it gives {field} as {form}, and row {lines[0].row} as {forms[0]}; keep one form")
    if lines[0].time is None:
        return lines[0].value
    lines = sorted(lines, key=lambda line: (line.time or 0, line.strike or 0))
    times, strikes, values = (np.array([getattr(line, name) for line in lines]) for name in ("time", "strike", "value"))
    try:
        if lines[0].strike is not None:
            return Smile(times, strikes, values)
        curve = Curve(times, values)
        if field == "vol":
            curve.check_as_vol()
        return curve
    except FallingVarianceError as error:
        raise _fault(lines[error.position + (lines[0].time == 0)], error) from None
    except InputError as error:
        raise _fault(min(lines, key=lambda line: line.value), error) from None


def _fault(line: Line, remedy: object) -> InputError:
    return InputError(f"{line.source}'s row {line.row}: {remedy}")
