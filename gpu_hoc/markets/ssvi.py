"""The SSVI surface nearest to a smile's quotes. The fit starts from its local volatility, and keeps its wings.

Gatheral and Jacquier's surface has, at k = log(strike / forward), the total variance

    w(k, θ) = θ/2 (1 + ρφk + √((φk + ρ)² + 1 − ρ²)),    φ = η θ^(δ − ½) θ₀^(−δ),

where θ is the total variance at the money, and θ₀ a typical one. Here θ grows at one rate in each period.
"""

from typing import Any, NamedTuple

import numpy as np

from ..support.checks import Array
from .curves import Accrual
from .newton import Expansion, minimise

# The shape has three numbers: η, and those whose hyperbolic tangents are ρ and δ over these bounds.
_SHAPE = 3
_MOST_RHO = 0.98
_MOST_DELTA = 0.5
_FIRST_SHAPE = (1.0, -0.5, 0.0)
# The sizes that cost as much as one quote's usual miss: of those three numbers; of the log of a period's forward
# variance over a typical quote's; and of its change from one period to the next.
_USUAL_SHAPE = (1.0, 0.7, 0.3)
_USUAL_LEVEL = 2.0
_USUAL_LEVEL_CHANGE = 0.5
# A quote's usual miss, in log volatility. A larger one costs in proportion, not as its square.
_USUAL_MISS = 0.02
# A quote this many deviations from the money counts half.
_FAR = 3.0
# Beyond the quotes SSVI may hold an arbitrage, where the denominator of Dupire's formula passes zero. It is kept above
# about this, and the local volatility within about this factor of the one at the money.
_LEAST_DENOMINATOR = 0.05
_MOST_FACTOR = 5.0
_COMPLEX_STEP = 1e-20
_REAL_STEP = 1e-6


class Ssvi(NamedTuple):
    ends: Array  # of the periods
    typical_variance: float  # θ₀
    parameters: Array  # the shape, and then the log of each period's forward variance
    converged: bool

    @classmethod
    def nearest(
        cls, ends: Array, times: Array, moneyness: Array, vols: Array, weights: Array, near: "Ssvi | None" = None
    ) -> "Ssvi":
        """`near` is the surface of nearly the same quotes."""
        misses = _Misses(ends, times, moneyness, vols, weights)
        start = near.parameters if near else misses.usual + np.pad(_FIRST_SHAPE, (0, len(ends)))
        found = minimise(misses, start, near is not None)
        return cls(ends, misses.typical_variance, found.x, found.converged)

    @property
    def at_the_money(self) -> Accrual:
        """The variance."""
        return Accrual.of_rates((0.0, *self.ends[:-1].tolist()), np.exp(self.parameters[_SHAPE:]).tolist())

    def log_local_factor(self, theta: Array, k: Array) -> Array:
        """The log of the local volatility over the forward one at the money, by Dupire's formula."""
        shape = self.parameters[:_SHAPE]
        rho, phi = _rho_and_phi(theta, self.typical_variance, *shape)
        root = np.sqrt((phi * k + rho) ** 2 + 1 - rho**2)
        w = total_variance(k, theta, self.typical_variance, *shape)
        slope = theta * phi / 2 * (rho + (phi * k + rho) / root)
        bend = theta * phi**2 / 2 * (1 - rho**2) / root**3
        growth = total_variance(k, theta + 1j * _COMPLEX_STEP, self.typical_variance, *shape).imag / _COMPLEX_STEP
        denominator = (1 - k * slope / (2 * w)) ** 2 - slope**2 / 4 * (1 / w + 1 / 4) + bend / 2
        denominator = _LEAST_DENOMINATOR * np.logaddexp(1, denominator / _LEAST_DENOMINATOR)
        share = np.log(growth / denominator) / 2 / np.log(_MOST_FACTOR)
        return np.log(_MOST_FACTOR) * share / (1 + share**4) ** 0.25


def total_variance(k: Array, theta: Array, typical_variance: float, *shape: Any) -> Array:
    rho, phi = _rho_and_phi(theta, typical_variance, *shape)
    return theta / 2 * (1 + rho * phi * k + np.sqrt((phi * k + rho) ** 2 + 1 - rho**2))


def _rho_and_phi(theta: Array, typical_variance: float, eta: Any, tilt: Any, decay: Any) -> tuple[Any, Array]:
    power = np.exp(_MOST_DELTA * np.tanh(decay) * np.log(theta / typical_variance))
    return _MOST_RHO * np.tanh(tilt), eta * power / np.sqrt(theta)


class _Misses:
    """The cost of a surface: each quote's miss in log volatility, and the distance from a flat surface."""

    def __init__(self, ends: Array, times: Array, moneyness: Array, vols: Array, weights: Array) -> None:
        self._moneyness, self._log_variances = moneyness, np.log(vols**2 * times)
        self._weights = weights / (1 + moneyness**2 / (_FAR**2 * vols**2 * times))
        self.typical_variance = float(np.exp(np.average(self._log_variances, weights=weights)))
        starts = np.append(0, ends[:-1])
        self._spans = np.clip(times[:, None] - starts, 0, ends - starts)  # of each quote's life, in each period

        level = np.average(np.log(vols**2), weights=weights)
        self.usual = np.append(np.zeros(_SHAPE), np.full(len(ends), level))
        sizes = np.append(_USUAL_SHAPE, np.full(len(ends), _USUAL_LEVEL))
        changes = np.diff(np.eye(len(sizes))[_SHAPE:], axis=0) / _USUAL_LEVEL_CHANGE
        self._penalty = np.diag(sizes**-2) + changes.T @ changes

    def cost(self, x: Array) -> float:
        misses, apart = self._misses(self._own_inputs(x)), x - self.usual
        return float(self._weights @ (np.hypot(1, misses) - 1) + apart @ self._penalty @ apart / 2)

    def expansion(self, x: Array) -> Expansion:
        inputs, unit = self._own_inputs(x), np.eye(_SHAPE + 1)
        misses = self._misses(inputs)
        # Slopes by a complex step, at each quote's own inputs and beside them: (inputs + 1, inputs, quotes).
        beside = np.vstack([0 * unit[0], _REAL_STEP * unit])[:, None] + 1j * _COMPLEX_STEP * unit
        slopes = self._misses(inputs + beside[:, :, None]).imag / _COMPLEX_STEP
        first, second = slopes[0].T, (slopes[1:] - slopes[0]).T / _REAL_STEP

        # The shape is its own input, and log θ is the last: (quotes, inputs, parameters).
        shares = self._spans * np.exp(x[_SHAPE:] - inputs[:, _SHAPE:])
        chain = np.zeros((len(misses), _SHAPE + 1, len(x)))
        chain[:, :_SHAPE, :_SHAPE], chain[:, _SHAPE, _SHAPE:] = np.eye(_SHAPE), shares
        jacobian, size = np.einsum("qi,qip->qp", first, chain), np.hypot(1, misses)
        pull = self._weights * misses / size

        curvature = chain.reshape(-1, len(x)).T @ (pull[:, None, None] * second @ chain).reshape(-1, len(x))
        on_theta = pull * first[:, _SHAPE]
        curvature[_SHAPE:, _SHAPE:] += np.diag(on_theta @ shares) - shares.T * on_theta @ shares
        curvature += jacobian.T * (self._weights * (size**-3 - 1 / size)) @ jacobian
        convex = jacobian.T * (self._weights / size) @ jacobian + self._penalty
        return Expansion(self.cost(x), pull @ jacobian + self._penalty @ (x - self.usual), convex, curvature)

    def _own_inputs(self, x: Array) -> Array:
        """For each quote, the shape and its own log θ."""
        log_theta = np.log(self._spans @ np.exp(x[_SHAPE:]))
        return np.column_stack([np.tile(x[:_SHAPE], (len(log_theta), 1)), log_theta])

    def _misses(self, inputs: Array) -> Array:
        *shape, log_theta = np.moveaxis(inputs, -1, 0)
        found = total_variance(self._moneyness, np.exp(log_theta), self.typical_variance, *shape)
        return (np.log(found) - self._log_variances) / (2 * _USUAL_MISS)
