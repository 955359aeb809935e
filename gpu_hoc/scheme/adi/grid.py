"""The product of the axes, in the back end's arrays. Grid axis 0 comes last."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...support.checks import Array
from ..arrays import Arrays
from .axis import CLAIM, Axis


class Grid:
    def __init__(self, arrays: Arrays, axes: list[Axis]) -> None:
        self.arrays, self.xp, self.axes = arrays, arrays.xp, axes
        self.shape = tuple(axis.points for axis in reversed(axes))

    def zeros(self) -> Any:
        return self.xp.zeros(self.shape)

    def spread(self, k: int, values: Array) -> Any:
        """From one value for each node of axis k."""
        return self.zeros() + self.arrays.to_device(values.astype(np.float64).reshape(-1, *(1,) * k))

    def product(self, factors: list[Array]) -> Any:
        """From one factor for each node of each axis."""
        product = self.spread(0, factors[0])
        for k, factor in enumerate(factors[1:], 1):
            product = product * self.spread(k, factor)
        return product

    def holds(self, kind: int) -> Any:
        """One where a state of this kind lives, and zero elsewhere."""
        return self.product([axis.holds(kind) for axis in self.axes])

    def on_walls(self) -> Any:
        return self.holds(CLAIM) - self.product([axis.holds(CLAIM) & ~axis.on_wall for axis in self.axes])

    def along(self, k: int, matrix: Any, divisor: Any = None) -> Callable[[Any], Any]:
        """The function that applies divisor⁻¹ × matrix along axis k. Both are sparse, and on the host."""
        on_columns, place, xp = self.arrays.line_operator(matrix, divisor), len(self.axes) - 1 - k, self.xp

        def apply(u: Any) -> Any:
            lines = xp.moveaxis(u, place, 0)
            columns = on_columns(lines.reshape(len(lines), -1))
            return xp.moveaxis(columns.reshape(-1, *lines.shape[1:]), 0, place)

        return apply
