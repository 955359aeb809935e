"""Sums of figures over trades. A trade that failed is never summed as zero."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from .trades import TOTAL, Trade, Value

_MOST_NAMED = 3  # of the reasons why a total is empty
Report = dict[str, list[Any]]


def combination(weights: Iterable[float], values: Iterable[Value]) -> Value:
    terms = list(zip(weights, values, strict=True))
    amount, error = sum(w * value.amount for w, value in terms), sum(abs(w) * value.error for w, value in terms)
    return Value(amount, error, next((value.fault for _, value in terms if value.fault), ""))


class Totals:
    """By group, and by a key that says which figure it is."""

    def __init__(self) -> None:
        self._sums: dict[str, dict[Any, Value]] = {TOTAL: {}}
        self._faults: dict[tuple[str, Any], list[str]] = {}

    def add(self, trade: Trade, key: Any, value: Value) -> None:
        for group in trade.groups:
            sums = self._sums.setdefault(group, {})
            sums[key] = combination((1, 1), (sums.get(key, Value(0, 0)), value))
        if value.fault:
            self.spoil(trade, value.fault, key)

    def spoil(self, trade: Trade, fault: str, key: Any = None) -> None:
        """With no key, every figure of the trade's groups: nobody knows which of them it would add to."""
        for group in trade.groups:
            if len(faults := self._faults.setdefault((group, key), [])) <= _MOST_NAMED and fault not in faults:
                faults.append(fault)

    def rows(self, always: Sequence[Any], order: Any = None) -> Iterable[tuple[str, Any, Value]]:
        """Each group has at least the figures in `always`."""
        for group, sums in self._sums.items():
            for key in sorted([*always, *(key for key in sums if key not in always)], key=order) if order else always:
                faults = list(dict.fromkeys(self._faults.get((group, None), []) + self._faults.get((group, key), [])))
                reason = "; ".join(faults[:_MOST_NAMED]) + "; and others" * (len(faults) > _MOST_NAMED)
                yield group, key, Value(math.nan, math.nan, reason) if faults else sums.get(key, Value(0.0, 0.0))


def as_report(header: Sequence[str], rows: Iterable[tuple[Sequence[Any], Value]]) -> Report:
    """The last two columns are `error` and `status`."""
    lines = [(*cells, value.error, value.fault or "ok") for cells, value in rows]
    return dict(zip((*header, "error", "status"), map(list, zip(*lines, strict=True)), strict=True))
