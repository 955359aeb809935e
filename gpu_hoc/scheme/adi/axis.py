"""The nodes along one asset's axis, and interpolation on them; kernels/adi/axis.cuh is the twin."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from ...support.checks import Array
from ..declarations import DIPOLE, FARTHEST_NODE, NO_LEVEL, Mesh
from ..phi4 import kink_correction, phi4

WHOLE, CLAIM = 0, 1
_STENCIL, _READING = 6, 7  # the nodes that a regrid takes, and those that the read-out takes


def lagrange(count: int, t: Array) -> Array:
    """The weights of nodes 0 to count - 1 in the interpolant at t and in its two derivatives: (3, len(t), count)."""
    value, first, second = weights = np.zeros((3, len(t), count))
    value += 1
    for j in range(count):
        others = np.arange(count) != j
        slope = np.divide(1, np.arange(count) - j, out=np.zeros(count), where=others)
        factor = np.where(others, (t[:, None] - j) * slope, 1)
        second[:] = second * factor + 2 * first * slope
        first[:] = first * factor + value * slope
        value *= factor
    return weights


class Axis:
    """A mesh at one level. A claim lives between the walls, and a whole state everywhere."""

    def __init__(self, mesh: Mesh, level: float) -> None:
        self.mesh, self.walled = mesh, (abs(mesh.lower) < NO_LEVEL, abs(mesh.upper) < NO_LEVEL)
        below, above = math.ceil(mesh.below * level), math.ceil(mesh.above * level)
        between = math.floor(mesh.between * level + 0.5)
        anchor = self._stretched(mesh.lower if self.walled[0] else mesh.upper if self.walled[1] else 0.0)[0]
        self._cell = (self._stretched(mesh.upper)[0] - anchor) / between if between else 1 / level
        self._origin = anchor - below * self._cell
        self.points = below + between + above + 1
        self.walls = below if self.walled[0] else 0, below + between if self.walled[1] else self.points - 1
        self.ranges = (0, self.points - 1), self.walls
        self.index = np.arange(self.points)
        self.y = self._unstretched(self._origin + self._cell * self.index)
        _, first, second = self._stretched(self.y)
        self.spacing = self._cell / first  # dy / d(node)
        self.bend = -second / first * self.spacing  # the derivative of its log

    def position(self, y: Any) -> Any:
        return (self._stretched(y)[0] - self._origin) / self._cell

    def holds(self, kind: int) -> Array:
        first, last = self.ranges[kind]
        return (self.index >= first) & (self.index <= last)

    @property
    def on_wall(self) -> Array:
        return np.isin(self.index, [wall for wall, there in zip(self.walls, self.walled, strict=True) if there])

    def interpolation(self, old: "Axis", kind: int) -> Any:
        """The sparse matrix that takes a state from the mesh before to this one."""
        (first, last), source = old.ranges[kind], self._source_of(self.y)
        position = old.position(source)
        inside = np.clip(position, first, last)
        start = np.clip(inside.astype(int) - 2, first, last - _STENCIL + 1)
        weights = lagrange(_STENCIL, inside - start)[0]
        for side in (0, 1) if kind == CLAIM else ():
            if old.walled[side]:
                near = (2 * position > first + last) == side
                weights[near & (np.abs(position - inside) > 1e-9)] = 0
                slope = (1 - 2 * side) * lagrange(_STENCIL, np.array([side * (_STENCIL - 1.0)]))[1]
                near &= np.abs(position - old.walls[side]) < 3
                weights[near] += self._kink_at_wall(old, side, near, source[near])[:, None] * slope
        weights[~self.holds(kind)] = 0
        return _banded(weights, start, old.points)

    def reading(self, y: Array, kind: int) -> tuple[Array, Array]:
        """The first node that each y reads, and the weights for its value and its two derivatives in y."""
        (first, last), (_, density, curve) = self.ranges[kind], self._stretched(y)
        position, density = self.position(y), density[:, None] / self._cell
        start = np.clip(np.floor(position + 0.5).astype(int) - _READING // 2, first, last - _READING + 1)
        value, slope, bend = lagrange(_READING, position - start)
        weights = np.stack([value, slope * density, bend * density**2 + slope * curve[:, None] / self._cell])
        if kind == CLAIM:
            weights[:, (y <= self.mesh.lower) | (y >= self.mesh.upper)] = 0
        return start, weights

    def _kink_at_wall(self, old: "Axis", side: int, near: Array, source: Array) -> Array:
        """Where the old wall lands inside the new ones, a claim has a kink. This smooths it, for a slope of one a cell.

        The correction is mirrored in the new wall, so that it vanishes as the two walls meet. That suits the trapezoid
        rule, so what the two nodes beside the wall weigh beyond that rule is taken off again.
        """
        inward = 1 - 2 * side
        distance = inward * (old.position(source) - old.walls[side])
        density = old._stretched(source)[1] / old._cell
        width = np.minimum(1, density * self.spacing[near] * np.exp(self.y[near] + self.mesh.shift - source))

        def correction(d: Array) -> Array:
            return kink_correction(np, d, width) + self.mesh.layer * density**2 * phi4(d / width) / width

        if not self.walled[side]:
            return correction(distance)
        landing = self._source_of(np.array(self.mesh.upper if side else self.mesh.lower))
        new_wall = inward * (old.position(landing) - old.walls[side])

        def mirrored(d: Array) -> Array:
            return correction(d) - correction(2 * new_wall - d)

        first, second = (np.maximum(d, 0) + mirrored(d) for d in (new_wall + width, new_wall + 2 * width))
        inside = inward * (self.index[near] - self.walls[side])
        dipole = DIPOLE[0] * (inside == 1) + DIPOLE[1] * (inside == 2)
        return (mirrored(distance) - dipole * (first / 6 - second / 12)) * (new_wall < 0)

    def _source_of(self, y: Array) -> Array:
        """A spot that has dropped to zero is far below the mesh before."""
        if self.mesh.cash == 0:
            return y + self.mesh.shift
        left = np.exp(y + self.mesh.shift) - self.mesh.cash
        return np.where(left > 1e-300, np.log(np.maximum(left, 1e-300)), -FARTHEST_NODE)

    def _stretched(self, y: Any) -> tuple[Any, Any, Any]:
        """The coordinate in which nodes are evenly spaced, and its two derivatives in y."""
        centre, width, weight = np.reshape(self.mesh.clusters, (-1, 3)).T
        z = (np.asarray(y)[..., None] - centre) / width
        density = weight / (width * np.sqrt(1 + z * z))
        return np.arcsinh(z) @ weight, density.sum(axis=-1), -(density * z / (width * (1 + z * z))).sum(axis=-1)

    def _unstretched(self, target: Array) -> Array:
        if len(self.mesh.clusters) == 3:
            centre, width, weight = self.mesh.clusters
            return centre + width * np.sinh(target / weight)
        y, reach = np.zeros_like(target), FARTHEST_NODE / 2
        for _ in range(42):
            y, reach = y - np.sign(self._stretched(y)[0] - target) * reach, reach / 2
        for _ in range(2):
            value, slope, _ = self._stretched(y)
            y = y - (value - target) / slope
        return y


def _banded(weights: Array, start: Array, columns: int) -> Any:
    rows, width = weights.shape
    indices = (start[:, None] + np.arange(width)).ravel()
    return sparse.csr_matrix((weights.ravel(), indices, width * np.arange(rows + 1)), shape=(rows, columns))
