"""One contract in near markets, and figures that are sums of its values there. Every engine prices those on shared
grids or paths, so that what the values have in common cancels, and it gives each figure an error of its own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..markets.model import Model
from ..products.script import Script
from ..support.checks import Array
from .batch import Batch
from .greeks import upper_entries


class Variant(NamedTuple):
    """A grid reads the value at the base's spots, and follows its derivatives from there."""

    model: Model  # at those spots
    correlation: Array
    rises: Array  # of the spots, in proportion
    is_tiny: bool  # whether only its first order counts
    script: Script | None = None  # if it is another contract, such as tomorrow's. The lattice alone takes those

    @classmethod
    def of(cls, one: Batch, base: Batch, is_tiny: bool) -> "Variant":
        model, spots = one.market(0).model(near=base.market(0)), base.spot[0]
        assets = tuple(asset.at_spot(spot) for asset, spot in zip(model.assets, spots.tolist(), strict=True))
        return cls(model._replace(assets=assets), one.correlation[0], one.spot[0] / spots - 1, is_tiny)

    @classmethod
    def of_another(cls, one: Batch) -> "Variant":
        return cls(one.market(0).model(), one.correlation[0], np.zeros(one.assets), False, one.script(0))

    def at_its_spots(self) -> Model:
        each = zip(self.model.assets, (1 + self.rises).tolist(), strict=True)
        return self.model._replace(assets=tuple(asset.at_spot(asset.carry.spot * rise) for asset, rise in each))

    def change_in(self, results: Array) -> float:
        """What the spots' rises add to a value, from its gradient and its upper Hessian in their logs."""
        n, (first, second) = len(self.rises), upper_entries(len(self.rises))
        squares = self.rises[first] * self.rises[second] * np.where(first == second, 0.5, 1)
        return float(results[1 : 1 + n] @ (self.rises - self.rises**2 / 2) + results[1 + n :] @ squares)


class Figures(NamedTuple):
    """Each is a Greek, per unit of its input."""

    variants: Sequence[Variant]
    weights: Array  # (figures, 1 + variants): of the base's value, and of each variant's change from it

    def of(self, value: float, changes: Sequence[float] | Array) -> Array:
        """As one row."""
        return np.asarray(self.weights @ np.append(value, changes))[None]

    def of_payoff(self, results: Array) -> "Found":
        """Of a contract that is paid now, from its value and derivatives."""
        (figures,) = self.of(results[0], [each.change_in(results) for each in self.variants])
        return Found(results[0], 0.0, figures, 0 * figures)

    def only(self, rows: Array) -> "Figures":
        """With the variants that those figures need."""
        needed = np.asarray(self.weights[rows, 1:].any(axis=0))
        variants = [each for each, is_needed in zip(self.variants, needed.tolist(), strict=True) if is_needed]
        return Figures(variants, self.weights[rows][:, np.append(True, needed)])

    def by_cost(self) -> list[Array]:
        """The figures that have tiny variants alone, those with larger ones, and those with another contract."""
        kinds = [0, *(0 if each.is_tiny else 2 if each.script else 1 for each in self.variants)]
        dearest = ((self.weights != 0) * kinds).max(axis=1)
        return [np.flatnonzero(dearest == kind) for kind in np.unique(dearest)]


class Found(NamedTuple):
    """For a notional of 1, or in money for an option."""

    price: float
    error: float
    figures: Array
    errors: Array
