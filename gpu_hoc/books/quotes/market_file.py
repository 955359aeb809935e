"""A market file as the quotes of each asset. What is wrong in it is kept, and fails only what needs it."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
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
from .market_lines import DIVIDENDS, QUANTO, Line, asset_key

_GROUPS = dict.fromkeys(DIVIDENDS, "discrete_dividends") | dict.fromkeys(QUANTO, "quanto")
Key = tuple[str, ...]  # a field, and its assets


class MarketFile:
    def __init__(self, lines: Iterable[Line], names: dict[str, str]) -> None:
        """`names` has each asset's own spelling."""
        self.names = {key: name for key, name in names.items() if key}
        self._entries: dict[Key, Any] = {}
        self._faults: dict[Key, str] = {}
        self.table: list[Any] = [None]
        self.codes: dict[Quotes, int] = {}
        self.smiles: dict[Quotes, str] = {}  # the asset of each
        grouped = defaultdict[Key, list[Line]](list)
        for line in lines:
            field, assets = _GROUPS.get(line.field, line.field), sorted(filter(None, (line.asset, line.other)))
            if not line.fault:
                grouped[(field, *assets)].append(line)
            elif not field and not assets:
                raise InputError(line.fault)
            else:
                # A line that has lost its field or an asset spoils all that it could have been.
                whole = len(assets) == {"rate": 0, "correlation": 2}.get(field, 1)
                for key in [(field, *assets)] if field and (whole or not assets) else [("", each) for each in assets]:
                    self._faults.setdefault(key, line.fault)
        for key, own in grouped.items():
            try:
                self._keep(key, _entry(key[0], own))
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
        if fault := self._faults.get(key) or self._faults.get((field,)):
            raise InputError(fault)
        return 1.0 if len(assets) == 2 and assets[0] == assets[1] else self._entries.get(key)

    def needed(self, field: str, *assets: str) -> Any:
        if (entry := self.get(field, *assets)) is None:
            named = " and ".join(self.names[asset] for asset in assets)
            raise InputError(f"the market file has no {field}" + f" for {named}" * bool(assets))
        return entry

    def market(self, assets: Sequence[str] | str | None, notes: Notes) -> Market:
        given = (
            [*self.names.values()][::-1] if assets is None else [assets] if isinstance(assets, str) else list(assets)
        )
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
        if (rate := self.get("rate")) is None:
            notes.doubt("the market file has no rate, so it is 0")
        optional = {field: [self.get(field, key) for key in keys] for field in ("discrete_dividends", "quanto")}
        return Market(
            **{field: [self.needed(field, key) for key in keys] for field in ("spot", "vol")},
            dividend=[self.get("dividend", key) or 0.0 for key in keys],
            rate=rate or 0.0,
            correlation_matrix=matrix,
            **{field: each for field, each in optional.items() if any(each)},
        )

    def _keep(self, key: Key, entry: Any) -> None:
        self._entries[key] = entry
        if isinstance(entry, Quotes):
            self.codes[entry] = len(self.table)
            self.table.append(entry)
        if isinstance(entry, Smile):
            self.smiles[entry] = self.names[key[1]]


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
        raise _fault(lines[error.position], error) from None
    except InputError as error:
        raise _fault(min(lines, key=lambda line: line.value), error) from None


def _fault(line: Line, remedy: object) -> InputError:
    return InputError(f"the market file's row {line.row}: {remedy}")
