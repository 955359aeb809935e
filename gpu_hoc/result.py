"""What price() returns."""

from dataclasses import dataclass

from .checks import Array

GREEKS = ("delta", "gamma", "vega", "cega", "theta", "rho")


@dataclass(frozen=True, eq=False, kw_only=True)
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
