"""A payoff is an underlying and a shape; kernels/payoff.cuh is the twin.

It is made of terms: one for each holding, and last minus the strike. The underlying combines the holdings.
The shape says what is paid on the excess, which is sign × (underlying − strike).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, ClassVar

import numpy as np

from ..support.checks import Array
from .declarations import ShapeKind, UnderlyingKind
from .line import between, roots
from .phi4 import soft_ramp


class Underlying(ABC):
    kind: UnderlyingKind
    name: str
    # Whether one curved kink is all that it makes. Otherwise its kinks are planes, where two terms balance.
    curved: ClassVar[bool]

    @abstractmethod
    def of(self, holdings: Array) -> Array:
        """Combines the last axis."""

    @abstractmethod
    def scale(self, sizes: Array) -> Array:
        """What the tolerance is relative to, from the holdings' sizes."""

    @abstractmethod
    def bound(self, bounds: Array) -> Array:
        """Roughly a bound on its size, from one for each holding. A minimum is no larger than any of them."""

    @abstractmethod
    def gradient(self, holdings: Array) -> Array:
        """In the holdings; NaN where it has a kink."""

    @abstractmethod
    def normal(self, holdings: Array) -> Array:
        """The gradient in the log spots, up to a factor, and on one side of any kink."""

    @abstractmethod
    def has_ridge(self, sign: Any) -> Any:
        """Whether the excess has a concave kink, along which early exercise happens."""

    @abstractmethod
    def on_grid(self, xp: Any, holdings: Sequence[Any], loadings: Sequence[Any], width: float) -> Any:
        """From each holding on a grid, with any kink of its own rounded over `width` in x."""

    @abstractmethod
    def along_with(self, xp: Any, holdings: Sequence[Any], companions: Sequence[Any]) -> tuple[Any, Any]:
        """The underlying on a grid, and something that goes with each holding, combined as the holdings were."""

    @abstractmethod
    def pieces(self, sign: float, amount: Array, slope: Array, cells: int) -> tuple[Array, Array]:
        """Cuts lines at every kink. Returns where each piece starts, (lines, pieces), and which terms make up
        the excess on it, (lines, pieces, terms); none do where the excess is negative."""


@dataclass(frozen=True)
class Sum(Underlying):
    kind, name, curved = UnderlyingKind.SUM, "basket", True

    def of(self, holdings: Array) -> Array:
        return holdings.sum(axis=-1)

    def scale(self, sizes: Array) -> Array:
        return sizes.sum(axis=-1)

    def bound(self, bounds: Array) -> Array:
        return bounds.max(axis=-1)

    def gradient(self, holdings: Array) -> Array:
        return np.ones_like(holdings)

    def normal(self, holdings: Array) -> Array:
        return holdings

    def has_ridge(self, sign: Any) -> Any:
        return np.zeros_like(sign, dtype=bool)

    def on_grid(self, xp: Any, holdings: Sequence[Any], loadings: Sequence[Any], width: float) -> Any:
        return sum(holdings[1:], holdings[0])

    def along_with(self, xp: Any, holdings: Sequence[Any], companions: Sequence[Any]) -> tuple[Any, Any]:
        return sum(holdings[1:], holdings[0]), sum(companions[1:], companions[0])

    def pieces(self, sign: float, amount: Array, slope: Array, cells: int) -> tuple[Array, Array]:
        starts, ends = between(roots(amount, slope, cells), cells)
        middle = amount[:, None] * np.exp(((starts + ends) / 2)[..., None] * slope)
        return starts, sign * middle.sum(axis=-1, keepdims=True) > 0


@dataclass(frozen=True)
class Extreme(Underlying):
    kind: UnderlyingKind
    name: str
    side: float  # +1 for the largest holding, -1 for the smallest
    curved = False

    def of(self, holdings: Array) -> Array:
        return holdings.max(axis=-1) if self.side > 0 else holdings.min(axis=-1)

    def scale(self, sizes: Array) -> Array:
        return self.of(sizes)

    def bound(self, bounds: Array) -> Array:
        return self.of(bounds)

    def leader(self, holdings: Array) -> Array:
        return np.argmax(self.side * holdings, axis=-1)

    def gradient(self, holdings: Array) -> Array:
        chosen = holdings == self.of(holdings)[..., None]
        return np.where(chosen & (chosen.sum(axis=-1, keepdims=True) > 1), np.nan, chosen)

    def normal(self, holdings: Array) -> Array:
        return np.arange(holdings.shape[-1]) == self.leader(holdings)[..., None]

    def has_ridge(self, sign: Any) -> Any:
        return sign * self.side < 0

    def on_grid(self, xp: Any, holdings: Sequence[Any], loadings: Sequence[Any], width: float) -> Any:
        (best, rise), (second, other_rise) = self.leaders(xp, holdings, loadings)
        slope = xp.sqrt(sum((a - b) ** 2 for a, b in zip(rise, other_rise, strict=True)))
        return second + self.side * soft_ramp(xp, self.side * (best - second), width * slope)

    def leaders(self, xp: Any, holdings: Sequence[Any], loadings: Sequence[Any]) -> list[tuple[Any, list[Any]]]:
        """The holding that is chosen and the one that comes next, each with its gradient in x."""
        best, second = self.side * holdings[0], -np.inf
        leader = runner = loadings[0]
        for holding, loading in zip(holdings[1:], loadings[1:], strict=True):
            value = self.side * holding
            leads, follows = value > best, value > second
            runner = [
                xp.where(leads, old, xp.where(follows, new, kept))
                for old, new, kept in zip(leader, loading, runner, strict=True)
            ]
            leader = [xp.where(leads, new, old) for old, new in zip(leader, loading, strict=True)]
            best, second = xp.maximum(best, value), xp.maximum(xp.minimum(best, value), second)
        pairs = (self.side * best, leader), (self.side * second, runner)
        return [(value, [value * loading for loading in its]) for value, its in pairs]

    def along_with(self, xp: Any, holdings: Sequence[Any], companions: Sequence[Any]) -> tuple[Any, Any]:
        best, its = holdings[0], companions[0]
        for holding, companion in zip(holdings[1:], companions[1:], strict=True):
            behind = self.side * holding < self.side * best
            best, its = xp.where(behind, best, holding), xp.where(behind, its, companion)
        return best, its

    def pieces(self, sign: float, amount: Array, slope: Array, cells: int) -> tuple[Array, Array]:
        # A worthless asset lies below all others, and a strike that is not positive below that.
        size = np.concatenate([amount[:, :-1], -amount[:, -1:]], axis=1)
        level = np.where(size > 0, np.log(np.where(size > 0, size, 1)), -1e30)
        level[size[:, -1] <= 0, -1] = -2e30
        crossings = [
            (level[:, m] - level[:, k]) / (slope[k] - slope[m]) if slope[k] != slope[m] else 0 * level[:, k]
            for k, m in combinations(range(len(slope)), 2)
        ]
        starts, ends = between(np.sort(np.clip(np.stack(crossings, axis=1), 0, cells), axis=1), cells)
        logs = level[:, None] + ((starts + ends) / 2)[..., None] * slope
        chosen, term = self.leader(logs[..., :-1])[..., None], np.arange(len(slope))
        pays = (np.take_along_axis(logs, chosen, axis=-1) > logs[..., -1:]) == (sign > 0)
        return starts, pays & ((term == chosen) | (term == term[-1]))


class Shape(ABC):
    """Nothing is paid where the excess is negative."""

    kind: ShapeKind
    name: str

    @abstractmethod
    def value(self, xp: Any, excess: Any) -> Any: ...

    @abstractmethod
    def paid(self, terms: Array) -> Array:
        """The terms that are paid on a piece of a line, from those of its excess."""


@dataclass(frozen=True)
class Ramp(Shape):
    """A call or a put. It has a kink, and no jump, where the excess is zero."""

    kind, name = ShapeKind.RAMP, "call or put"

    def value(self, xp: Any, excess: Any) -> Any:
        return xp.maximum(excess, 0.0)

    def paid(self, terms: Array) -> Array:
        return terms


SUM, MAX, MIN = Sum(), Extreme(UnderlyingKind.MAX, "maximum", 1.0), Extreme(UnderlyingKind.MIN, "minimum", -1.0)
RAMP = Ramp()
_UNDERLYINGS = {each.kind: each for each in (SUM, MAX, MIN)}
_SHAPES = {each.kind: each for each in (RAMP,)}


@dataclass(frozen=True)
class Payoff:
    underlying: Underlying
    shape: Shape = RAMP

    @staticmethod
    def of(contract: np.void) -> "Payoff":
        """From a Contract record. Raises ValueError for a code that names nothing."""
        underlying, shape = UnderlyingKind(contract["underlying"]), ShapeKind(contract["shape"])
        return Payoff(_UNDERLYINGS[underlying], _SHAPES[shape])

    def on(self, assets: int) -> "Payoff":
        """Every underlying of one asset is that asset."""
        return self if assets > 1 else Payoff(SUM, self.shape)

    def excess(self, sign: Array, holdings: Array, strike: Array) -> Array:
        return sign * (self.underlying.of(holdings) - strike)

    def value(self, sign: Array, holdings: Array, strike: Array) -> Array:
        return self.shape.value(np, self.excess(sign, holdings, strike))

    def pieces(self, sign: float, amount: Array, slope: Array, cells: int) -> tuple[Array, Array]:
        """Cuts lines, as line.py describes them, into pieces on which the payoff is one sum of terms.

        Returns where each piece starts, (lines, pieces), and its terms, (lines, pieces, terms).
        The first piece starts at 0; pieces may be empty.
        """
        starts, used = self.underlying.pieces(sign, amount, slope, cells)
        return starts, self.shape.paid(used * sign * amount[:, None])
