"""One contract in near markets, and figures that are sums of its values there. Every engine prices those on shared
grids or paths, so that what the values have in common cancels, and it gives each figure an error of its own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..markets.model import Model
from ..support.checks import Array
from .batch import Batch
from .greeks import upper_entries


class Variant(NamedTuple):
    """A grid reads the value at the base's spots, and follows its derivatives from there."""

    model: Model  # at those spots
    correlation: Array
    rises: Array  # of the logs of the spots
    is_tiny: bool  # whether only its first order counts

    @classmethod
    def of(cls, one: Batch, base: Batch, is_tiny: bool) -> "Variant":
        model, spots = one.market(0).model(near=base.market(0)), base.spot[0]
        assets = tuple(asset.at_spot(spot) for asset, spot in zip(model.assets, spots.tolist(), strict=True))
        return cls(model._replace(assets=assets), one.correlation[0], np.log(one.spot[0] / spots), is_tiny)

    def at_its_spots(self) -> Model:
        each = zip(self.model.assets, np.exp(self.rises).tolist(), strict=True)
        return self.model._replace(assets=tuple(asset.at_spot(asset.carry.spot * rise) for asset, rise in each))

    def change_in(self, results: Array) -> float:
        """What the spots' rises add to a value, from its gradient and its upper Hessian in their logs."""
        n, (first, second) = len(self.rises), upper_entries(len(self.rises))
        squares = self.rises[first] * self.rises[second] * np.where(first == second, 0.5, 1)
        return float(results[1 : 1 + n] @ self.rises + results[1 + n :] @ squares)


class Figures(NamedTuple):
    """Each is a Greek, per unit of its input."""

    variants: Sequence[Variant]
    weights: Array  # (figures, 1 + variants): of the base's value, and of each variant's change from it

    def of(self, value: float, changes: Sequence[float] | Array) -> Array:
        """As one row."""
        return np.asarray(self.weights @ np.append(value, changes))[None]

    def only(self, rows: Array) -> "Figures":
        """With the variants that those figures need."""
        needed = self.weights[rows, 1:].any(axis=0)
        variants = [each for each, is_needed in zip(self.variants, needed.tolist(), strict=True) if is_needed]
        return Figures(variants, self.weights[rows][:, np.append(True, needed)])

    def by_order(self) -> list[Array]:
        """The figures that have tiny variants alone, and the others."""
        has_finite = (
            np.abs(self.weights[:, 1:]) @ np.array([not each.is_tiny for each in self.variants], dtype=float) > 0
        )
        return [rows for rows in (np.flatnonzero(~has_finite), np.flatnonzero(has_finite)) if len(rows)]


class Found(NamedTuple):
    """For a notional of 1, or in money for an option."""

    price: float
    error: float
    figures: Array
    errors: Array
