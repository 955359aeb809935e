"""The compact operator along one axis; kernels/adi/operator.cuh is the twin.

With nodes one apart, f = a (u″ + β u′) holds to fourth order in the form

    (1 + δ²/12 + β δ/12) (f / a) = (1 + (β² + 2β′)/12) δ²u + (β + (β″ + ββ′)/12) δu,

where δ and δ² are the central differences. That is mass × f = stiffness × u. The node beside a face takes plain
differences. It then needs no f on the face, the order stays four, and a jump at a wall is weighed rightly.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebval
from scipy import sparse

from ...support.checks import Array
from ..declarations import FIRST_DIFFERENCES, LEAST_DIFFUSION, MOST_PECLET, Motion
from .axis import Axis


class Coefficients(NamedTuple):
    """Of one step, at each node."""

    diffusion: Array  # a
    peclet: Array  # β
    loading: Array  # the step's standard deviation, in cells

    @classmethod
    def of(cls, axis: Axis, motion: Motion, share: float, passed: float) -> "Coefficients":
        """The step takes this `share` of the period, once `passed` of it has been marched."""
        factor = np.ones(axis.points)
        if motion.series:
            z = (axis.y + motion.moneyness + passed * motion.slide) / motion.width
            factor = np.exp(chebval(z / np.sqrt(1 + z * z), motion.series))
        variance = share * motion.variance * factor**2
        diffusion = variance / (2 * axis.spacing**2)
        drift = share * (motion.growth - motion.quanto * factor) - variance / 2
        flow = drift / axis.spacing - diffusion * axis.bend
        floored = np.maximum(diffusion, np.abs(flow) / MOST_PECLET) + LEAST_DIFFUSION
        return cls(floored, flow / floored, np.sqrt(variance) / axis.spacing)

    def compact(self, first: int, last: int) -> tuple[Any, Any]:
        """The mass and the stiffness, for a state that lives on these nodes. Nothing moves it on its faces."""
        a, b, room = self.diffusion, self.peclet, self._room(first, last)
        slope, curve = (np.roll(b, -1) - np.roll(b, 1)) / 2, np.roll(b, -1) - 2 * b + np.roll(b, 1)
        compact = room >= 2
        second = a * (room >= 1) * (1 + compact * (b * b + 2 * slope) / 12)
        slant = a * (room >= 1) * (b + compact * (curve + b * slope) / 12) / 2
        lower, upper = compact * (2 - b) * a / (24 * np.roll(a, 1)), compact * (2 + b) * a / (24 * np.roll(a, -1))
        mass = _from_rows({-1: lower, 0: np.where(compact, 10 / 12, 1), 1: upper})
        return mass, _from_rows({-1: second - slant, 0: -2 * second, 1: second + slant})

    def first_difference(self, first: int, last: int) -> Any:
        """Times the loading, so that the product of two gives a mixed term at a correlation of 1."""
        table = np.reshape((0, 0, 0, *FIRST_DIFFERENCES), (4, 3))
        weights = table[np.clip(self._room(first, last), 0, 3)].T * self.loading
        return _from_rows({side * (k + 1): side * weights[k] for k in range(3) for side in (-1, 1)})

    def _room(self, first: int, last: int) -> Array:
        index = np.arange(len(self.peclet))
        return np.minimum(index - first, last - index)


def _from_rows(diagonals: dict[int, Array]) -> Any:
    """Each diagonal has one entry for every row, those that fall outside the matrix included."""
    cut = [values[:-offset] if offset > 0 else values[-offset:] for offset, values in diagonals.items()]
    return sparse.diags(cut, list(diagonals), format="csr")
