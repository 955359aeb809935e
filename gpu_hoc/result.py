"""What price() returns, and its fields as the columns of a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement
from typing import Any

import numpy as np

from .checks import Array
from .extras import require

GREEKS = ("delta", "gamma", "vega", "cega", "theta", "rho")


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result:
    """Prices in the shape of the batch, as NumPy float64. The Greeks are None unless asked for.

    `error` is the estimated absolute error, and `converged` says whether it meets the tolerance.
    A fixed grid has no estimate: there `error` is NaN and `converged` is False.
    """

    price: Array
    error: Array
    converged: Array
    backend: str
    solver: str
    delta: Array | None = None  # (..., n)
    gamma: Array | None = None  # (..., n, n)
    vega: Array | None = None  # (..., n), per unit of volatility
    cega: Array | None = None  # (..., n, n), per unit of that pair's correlation; zero on the diagonal
    theta: Array | None = None  # dV/dt, per year
    rho: Array | None = None  # per unit of rate, with dividends held

    def __repr__(self) -> str:
        greeks = ", with Greeks" * (self.delta is not None)
        return f"Result({summary(self.price, self.error, self.converged)}{greeks}, {self.backend}/{self.solver})"

    def to_frame(self) -> Any:
        """A pandas frame with one row a contract, indexed by its place in the batch, with a book's columns."""
        pandas, shape = require("pandas", "pandas", "to_frame"), np.shape(self.price)
        assets = 1 if self.delta is None else self.delta.shape[-1]
        fields = {
            name: np.reshape(values, (np.size(self.price), *np.shape(values)[len(shape) :]))
            for name in ("price", "error", "converged", *GREEKS)
            if (values := getattr(self, name)) is not None
        }
        names = ["converged" if name == "status" else name for name in result_columns(assets, greeks=True)]
        index = pandas.MultiIndex.from_product(list(map(range, shape))) if len(shape) > 1 else None
        return pandas.DataFrame(flat_columns(fields, names, assets), index=index)


def summary(price: Array, error: Array, converged: Array) -> str:
    """Some prices in one line."""
    if np.ndim(price) == 0:
        return f"price={price:.8g}, error={error:.1e}" + ", not converged" * (not converged)
    text = f"shape={price.shape}"
    if price.size:
        text += f", price={np.fmin.reduce(price, None):.6g} to {np.fmax.reduce(price, None):.6g}"
        text += f", error<={np.fmax.reduce(error, None):.1e}"
    return text + f", {np.count_nonzero(~converged):,} not converged" * (not converged.all())


def result_columns(assets: int, greeks: bool) -> list[str]:
    names, each = ["price", "error", "status"], range(1, assets + 1)
    if greeks:
        names += [f"delta{i}" for i in each]
        names += [f"gamma{i}{j}" for i, j in combinations_with_replacement(each, 2)]
        names += [f"vega{i}" for i in each] + [f"cega{i}{j}" for i, j in combinations(each, 2)]
        names += ["theta", "rho"]
    return names


def flat_columns(fields: Mapping[str, Array], names: Sequence[str], assets: int) -> dict[str, Array]:
    """The named columns, such as gamma12, that a Result's fields hold for this many assets."""
    columns = {}
    for name in names:
        field = name.rstrip("123")
        index = [int(digit) - 1 for digit in name[len(field) :]]
        if field in fields and all(i < assets for i in index):
            columns[name] = np.moveaxis(fields[field], 0, -1)[tuple(index)]
    return columns
