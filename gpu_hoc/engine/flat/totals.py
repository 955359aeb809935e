"""A European option sees only the totals of its market to maturity, so a flat market can stand for it.

Forward rates, dividend yields and volatilities are flat between the times of all the curves together, so each total
is a sum over those periods.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...markets.curves import interest, variance
from ...support.checks import Array
from ..batch import Batch, split_by
from ..greeks import product

_SHIFT = 1e-7  # of a curve's volatilities
# At maturity the averages are today's coefficients.
_LEAST_LIFE = 1e-300


class Coefficients(NamedTuple):
    """Each has the contracts on its first axis."""

    rate: Array
    drift: Array  # of each spot
    covariance: Array  # at a correlation of 1

    @property
    def vol(self) -> Array:
        return np.sqrt(self.covariance.diagonal(axis1=1, axis2=2))

    @property
    def overlap(self) -> Array:
        """The factor on each correlation. It is 1 where two curves have one shape."""
        vol = self.vol
        both = vol[:, :, None] * vol[:, None]
        return np.minimum(np.divide(self.covariance, both, out=np.ones_like(both), where=both > 0), 1)


class Totals:
    def __init__(self, batch: Batch) -> None:
        assert batch.quoted
        self._batch, self._quoted = batch, batch.quoted
        # A sweep over correlation or strike has one market throughout.
        arrays = [batch.maturity, batch.rate, batch.vol, batch.dividend, *list(vars(batch.quoted).values())[1:]]
        self._rows = slice(1) if all(array.strides[0] == 0 for array in arrays) else slice(None)
        self._mean = mean = self._averages(batch.maturity)
        flat = {"rate": mean.rate, "vol": mean.vol, "dividend": mean.rate[:, None] - mean.drift}
        spread: dict[str, Any] = {name: np.broadcast_to(a, getattr(batch, name).shape) for name, a in flat.items()}
        self.flat = replace(batch, quoted=None, given={}, correlation=batch.correlation * mean.overlap, **spread)

    def in_quotes(self, columns: dict[str, Array]) -> dict[str, Array]:
        """Turns the flat market's Greeks into those of the quotes, with their errors."""
        if "vega" not in columns:
            return columns
        batch, mean, spot = self._batch, self._mean, self._batch.spot
        life, today = batch.maturity[:, None], self._averages(0 * batch.maturity)
        shifted = [self._averages(batch.maturity, k) for k in range(batch.assets)]

        def slopes(name: str) -> Array:
            """In each asset's quotes, on axis 1."""
            return np.stack([getattr(each, name) - getattr(mean, name) for each in shifted], axis=1) / _SHIFT

        own = np.arange(batch.assets)
        # For each Greek, the flat market's that it is a sum of, and their factors. The last axes are summed.
        sums: dict[str, list[tuple[str, Any, Any]]] = {
            "vega": [
                ("vega", slopes("vol")[:, own, own], ()),
                ("cega", batch.correlation * slopes("overlap")[:, own, own], 2),
                ("delta", life * spot * slopes("drift")[:, own, own], ()),
            ],
            "cega": [("cega", mean.overlap, ())],
            "rho": [("rho", 1.0, ()), ("delta", -life * spot * ~np.isnan(self._quoted.foreign_rate), 1)],
            "theta": [
                ("theta", 1.0, ()),
                ("price", today.rate - mean.rate, ()),
                ("delta", spot * (mean.drift - today.drift), 1),
                (
                    "gamma",
                    batch.correlation * (mean.covariance - today.covariance) * spot[:, None] * spot[..., None] / 2,
                    (1, 2),
                ),
            ],
        }
        errors, found = {"price_error": columns["error"], **columns}, dict[str, Any]()
        for greek, parts in sums.items():
            found[greek] = sum(product(np.asarray(f), columns[name]).sum(axis=axes) for name, f, axes in parts)
            found[f"{greek}_error"] = sum(
                product(np.abs(f), errors[f"{name}_error"]).sum(axis=axes) for name, f, axes in parts
            )
        return columns | found

    def _averages(self, life: Array, shifted: int | None = None) -> Coefficients:
        """Over each life, with the volatility quotes of one asset `shifted`."""
        quoted, n = self._quoted.take(self._rows), self._batch.assets
        life, count = np.maximum(life[self._rows], _LEAST_LIFE), len(quoted.rate)
        found = Coefficients(np.empty(count), np.empty((count, n)), np.empty((count, n, n)))
        codes = (quoted.rate, *quoted.vol.T, *quoted.dividend.T, *quoted.discrete_dividends.T)
        for rows in split_by(*codes) if count > 1 else [np.arange(count)]:
            for whole, part in zip(found, self._with_one_set_of_curves(rows, life[rows], shifted), strict=True):
                whole[rows] = part
        return found

    def _with_one_set_of_curves(self, rows: Array, life: Array, shifted: int | None) -> Coefficients:
        batch, quoted, one = self._batch, self._quoted, rows[0]
        vols, dividends = ([quoted.table[code] for code in codes[one]] for codes in (quoted.vol, quoted.dividend))
        shifts = [_SHIFT * (k == shifted) for k in range(batch.assets)]
        accruals = [curve and variance(curve, shift).root() for curve, shift in zip(vols, shifts, strict=True)]
        accruals += [curve and interest(curve) for curve in (*dividends, quoted.table[quoted.rate[one]])]
        starts = sorted({0.0, *(start for each in accruals if each for start in each.starts)})
        # (rows, periods, each vol, then each dividend, then the rate)
        numbers = np.hstack([batch.vol[rows] + shifts, batch.dividend[rows], batch.rate[rows, None]])
        forwards = np.repeat(numbers[:, None], len(starts), axis=1)
        for place, accrual in enumerate(accruals):
            if accrual:
                forwards[..., place] = [accrual.rate(start) for start in starts]
        shares = np.diff(np.minimum([*starts, np.inf], life[:, None])) / life[:, None]
        weighed, n = shares[..., None] * forwards, batch.assets
        means, foreign = weighed.sum(axis=1), quoted.foreign_rate[rows]
        drift = np.where(np.isnan(foreign), means[:, -1:], foreign) - means[:, n:-1]
        drift -= quoted.fx_covariance[rows] * means[:, :n]
        for k, code in enumerate(quoted.discrete_dividends[one]):
            if paid := quoted.table[code]:
                drift[:, k] += (paid.times <= life[:, None] * (1 + 1e-12)) @ np.log1p(-paid.proportional) / life
        return Coefficients(means[:, -1], drift, weighed[..., :n].swapaxes(1, 2) @ forwards[..., :n])
