"""The lines of nodes that cross an ellipsoid, and the box in memory that holds them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...scheme.declarations import LINE_UNIT
from ...support.checks import Array

_SHEARED_FROM = 0.6  # the correlation at which an axis is stored relative to a later one
# For each axis whose cells are not the ellipsoid's own: a table from those to them.
Maps = dict[int, tuple[Array, Array]]


class Lines:
    """They run along axis 0, and are in the order of memory."""

    def __init__(self, ellipsoid: Array, maps: Maps) -> None:
        """Axis by axis from the last, each node of which leaves a smaller ellipsoid for the rest."""
        n = len(ellipsoid)
        root = np.linalg.cholesky(ellipsoid[::-1, ::-1])[::-1, ::-1]
        cells, middles, room = list[Array](), np.zeros((n, 1)), np.ones(1)
        for k in range(n - 1, -1, -1):
            reach = root[k, k] * np.sqrt(np.maximum(room, 0))
            low, high = middles[k] - reach, middles[k] + reach
            if k in maps:
                low, high = np.interp(low, *maps[k]), np.interp(high, *maps[k])
            first = np.ceil(low).astype(np.int32)
            counts = np.floor(high).astype(np.int32) - first + 1
            if k == 0:
                break
            own = np.arange(counts.sum(), dtype=np.int32) + (first - counts.cumsum() + counts).repeat(counts)
            along = ((np.interp(own, *maps[k][::-1]) if k in maps else own) - middles[k].repeat(counts)) / root[k, k]
            middles, room = (
                middles[:k].repeat(counts, axis=1) + root[:k, k, None] * along,
                room.repeat(counts) - along**2,
            )
            cells = [own, *(each.repeat(counts) for each in cells)]
        lengths = -(-counts // LINE_UNIT) * LINE_UNIT
        # (assets, lines): the first node of each, in cells from the centre.
        self.starts = np.array([first - (lengths - counts) // 2, *cells], dtype=np.int32)[:, counts > 0]
        self.lengths = lengths[counts > 0]
        self.nodes = int(self.lengths.sum())

    @cached_property
    def extents(self) -> Array:
        """The first and the last cell along each axis: (2, assets)."""
        return self.range_of(self.starts)

    def range_of(self, indices: Array) -> Array:
        """Of indices of the first nodes, the first of which alone changes along a line."""
        ends = np.array([indices.min(axis=1), indices.max(axis=1)])
        ends[1, 0] = (indices[0] + self.lengths).max() - 1
        return ends


class Box:
    """The strides are sheared, so that the narrow band between correlated assets is compact."""

    def __init__(self, every: Sequence[Lines], ellipsoid: Array, half: int, single: bool) -> None:
        """`half` is the place of the centre in an axis's tables."""
        self.single, self._half, shear = single, half, _shear(ellipsoid)
        ends = np.array([lines.range_of(shear @ lines.starts.astype(float)) for lines in every]).astype(int)
        lowest, highest = ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)
        sizes = np.cumprod([1, *(highest - lowest + 1)])
        self.strides, self.origin, self.size = sizes[:-1] @ shear, int(-sizes[:-1] @ lowest), int(sizes[-1])
        self._records: dict[Lines, Array] = {}

    def records(self, lines: Lines) -> Array:
        """As the passes take them."""
        if lines not in self._records:
            self._records[lines] = found = np.empty((len(lines.lengths), 3 + len(self.strides)), dtype=np.int32)
            found[:, 0] = self.strides.astype(float) @ lines.starts + self.origin
            found[:, 1], found[:, 2] = lines.lengths, lines.lengths.cumsum() - lines.lengths
            found[:, 3:] = lines.starts.T + self._half
        return self._records[lines]


def _shear(ellipsoid: Array) -> Array:
    """The matrix from cells to the indices of memory."""
    shear, deviations = np.eye(len(ellipsoid), dtype=int), np.sqrt(ellipsoid.diagonal())
    correlation = ellipsoid / deviations / deviations[:, None]
    for k in range(len(ellipsoid) - 1):
        partner = k + 1 + int(np.abs(correlation[k, k + 1 :]).argmax())
        if abs(correlation[k, partner]) > _SHEARED_FROM:
            shear[k, partner] = -np.sign(correlation[k, partner])
    return shear
