"""Which nodes a march keeps, and where they lie in memory. Bumped markets share their base's layout.

It keeps the lines along axis 0 that cross an ellipsoid about the median path, which shrinks towards today. So a higher
correlation means fewer nodes. The strides are sheared, so that the narrow band between correlated assets is compact.
"""

import math
from copy import copy
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ...support.checks import Array
from .axes import Axis
from .directions import directions_for, variances_along
from .timeline import Stop

LINE_UNIT = 8  # every line is a whole number of the widest vectors
# The `lattice` audit sets the rest. The ellipsoid's squared radius is 2 log(1 / tol) and this for each asset.
_PER_ASSET = 2.6
_WIDER_A_LEVEL = 0.12  # in deviations, so that what the edges cost shows in the error
_WIDER_NEAR_TODAY = 0.4
# In cells, about the ellipsoid: for the filters, for moves too, and more for derivatives.
_FOR_FILTERS = 3.0
_FOR_MOVES = 4.5
_FOR_DERIVATIVES = 2.0
_CROP = 0.8  # the lines are chosen anew once their number of nodes would fall to this share
_SHEARED_FROM = 0.6  # the correlation at which an axis is stored relative to a later one
_PROBES = np.linspace(-1.5, 1.5, 25)


class Lines(NamedTuple):
    starts: Array  # (lines, assets): the first node of each, in cells from the centre
    lengths: Array

    @property
    def nodes(self) -> int:
        return int(self.lengths.sum())


class Diffusion(NamedTuple):
    directions: Array
    variances: Array  # along them, in a year


class Layout:
    """Lists have an entry for each step. Only `place` makes the nodes, so that their number can be judged first."""

    def __init__(
        self,
        stops: list[Stop],
        axes: list[Axis],
        correlation: Array,
        points: Array,
        level: int,
        tol: float,
        derivatives: bool,
    ) -> None:
        """`points` are the logs of the spots to be read, over the market's."""
        self.stops, self.axes, self.assets = stops, axes, len(axes)
        self.spans = np.diff([0.0, *(stop.time for stop in stops)]).tolist()
        # Whether each axis is moved, and whether its cells change their meaning, on the way to the next step.
        self.remapped = [
            [stop.spacing != later.spacing or not axis.keeps_its_chart(step) for axis in axes]
            for step, (stop, later) in enumerate(pairwise(stops))
        ]
        self.moved = [
            [a or not axis.charts[0].is_linear for a, axis in zip(row, axes, strict=True)] for row in self.remapped
        ]
        self.lines: list[Lines] = []
        self.updates, self.most_grids = 0.0, 0  # which the caller counts
        self.quadratures: dict[Any, tuple[Array, Array, float]] = {}  # over the levels of bands, once they are chosen
        self._extents: dict[int, list[list[int]]] = {}
        self._records: dict[int, Array] = {}
        self._by_speeds: dict[tuple[float, ...], tuple[Array, Diffusion]] = {}
        self._correlation, self.diffusions, self.centres = correlation, list[Diffusion](), list[list[float]]()
        margin = _FOR_MOVES if any(map(any, self.moved)) else _FOR_FILTERS
        margin += _FOR_DERIVATIVES * derivatives + _WIDER_A_LEVEL * level
        radius = math.sqrt(2 * math.log(1 / min(tol, 1e-4)) + _PER_ASSET * self.assets) + _WIDER_A_LEVEL * level
        self._ellipsoids = self._follow(points, radius, margin)
        unit_ball = math.pi ** (self.assets / 2) / math.gamma(self.assets / 2 + 1)
        self.volumes = unit_ball * np.sqrt(np.linalg.det(self._ellipsoids))

    def place(self) -> None:
        """Chooses the lines of each step, those between two moves where the cells change, and the strides."""
        self.between: dict[tuple[int, int], Lines] = {}  # by step, and the axis that has just been moved
        reach, chosen = self._ellipsoids.diagonal(axis1=1, axis2=2), -1
        for step in range(len(self.stops) - 1, -1, -1):
            remapped = step < len(self.remapped) and any(self.remapped[step])
            if (
                chosen < 0
                or remapped
                or self.volumes[step] < _CROP * self.volumes[chosen]
                or (reach[step] > 1.05 * reach[chosen]).any()
            ):
                lines, chosen = _lines_within(self._ellipsoids[step], {}), step
            self.lines.insert(0, lines)
            if remapped:
                self._place_between(step)
        every = list({id(each): each for each in (*self.lines, *self.between.values())}.values())
        firsts = np.vstack([each.starts for each in every])
        lasts = firsts + np.outer(np.concatenate([each.lengths for each in every]), np.eye(self.assets, dtype=int)[0])
        self.half = int(max(np.abs(firsts).max(), np.abs(lasts).max()))
        self.pitch = -(-(2 * self.half + 1) // LINE_UNIT) * LINE_UNIT

        shear = self._shear()
        lowest, highest = (firsts @ shear.T).min(axis=0), (lasts @ shear.T).max(axis=0)
        sizes = np.cumprod([1, *(highest - lowest + 1)])
        self.strides, self.origin, self.box = sizes[:-1] @ shear, int(-sizes[:-1] @ lowest), int(sizes[-1])

    def extent(self, step: int, axis: int) -> tuple[int, int]:
        """The first and last cell along an axis that any of a step's lines has."""
        lines = self.lines[step]
        if id(lines) not in self._extents:
            ends = np.column_stack([lines.starts.min(axis=0), lines.starts.max(axis=0)])
            ends[0, 1] = (lines.starts[:, 0] + lines.lengths).max() - 1
            self._extents[id(lines)] = ends.tolist()
        first, last = self._extents[id(lines)][axis]
        return first, last

    def records(self, lines: Lines) -> Array:
        """As the passes take them."""
        if id(lines) not in self._records:
            parts = lines.starts @ self.strides + self.origin, lines.lengths, lines.starts + self.half
            self._records[id(lines)] = np.column_stack(parts).astype(np.float64)
        return self._records[id(lines)]

    def with_stops(self, stops: list[Stop]) -> "Layout":
        """For other events at the same times."""
        layout = copy(self)
        layout.stops = stops
        return layout

    def _follow(self, points: Array, radius: float, margin: float) -> Array:
        """Follows the median path and the ellipsoid about it: a matrix S, in cells, within which x S⁻¹ x < 1."""
        n, life = self.assets, self.stops[-1].time
        today = np.array([axis.from_today(y) for axis, y in zip(self.axes, points.T, strict=True)])
        centre, spread = ((today.max(axis=1) + today.min(axis=1)) / 2).tolist(), np.ptp(today, axis=1) / 2
        covariance, bend = np.zeros((n, n)), np.zeros(n)
        covariances, bends, spreads = [], [], []
        for step, span in enumerate(self.spans):
            rate, diffusion = self._diffusion(tuple(axis.charts[step].speed for axis in self.axes))
            covariance = covariance + span * rate
            self.diffusions.append(diffusion)
            self.centres.append(centre)
            covariances.append(covariance)
            bends.append(bend)
            spreads.append(spread)
            if step == len(self.moved):
                break
            if not any(self.moved[step]):
                centre = [axis.onward(step, z) for axis, z in zip(self.axes, centre, strict=True)]
                continue
            # A move stretches the distribution, and one that is not linear also bends it towards one side.
            reach = radius * np.sqrt(covariance.diagonal()) + 1e-9
            probes = np.array([bend - reach, 0 * reach, bend + reach]) + centre
            low, middle, high = np.array([axis.onward(step, z) for axis, z in zip(self.axes, probes.T, strict=True)]).T
            stretch, centre = (high - low) / (2 * reach), middle.tolist()
            covariance, bend, spread = (
                covariance * np.outer(stretch, stretch),
                (high + low) / 2 - middle,
                spread * stretch,
            )

        times, spacings = np.array([(stop.time, stop.spacing) for stop in self.stops]).T[:, :, None, None]
        # What grows with a spot has its weight further out, by that spot's deviation.
        deviation = max(axis.charts[-1].scale for axis in self.axes) * math.sqrt(life)
        ellipsoids = (radius + max(deviation - 0.5, 0) + _WIDER_NEAR_TODAY * (1 - times / life)) ** 2 * np.array(
            covariances
        )
        bent = np.array(bends)
        ellipsoids = _widened(ellipsoids, bent[:, :, None] * bent[:, None])
        ellipsoids = _widened(ellipsoids, np.count_nonzero(spread) * np.array(spreads)[:, None] ** 2 * np.eye(n))
        return np.asarray(ellipsoids / spacings**2 + margin**2 * np.eye(n))

    def _diffusion(self, speeds: tuple[float, ...]) -> tuple[Array, Diffusion]:
        if speeds not in self._by_speeds:
            rate = self._correlation * np.outer(speeds, speeds)
            directions = directions_for(rate)
            self._by_speeds[speeds] = rate, Diffusion(directions, variances_along(directions, rate))
        return self._by_speeds[speeds]

    def _place_between(self, step: int) -> None:
        """Going back, the axes are moved in turn. Those that are still to be moved have the next step's cells."""
        ellipsoid, (stop, later) = self._ellipsoids[step], self.stops[step : step + 2]
        maps = {}
        for k in np.flatnonzero(self.moved[step]).tolist():
            cells = math.sqrt(ellipsoid[k, k]) * _PROBES
            onward = self.axes[k].onward(step, self.centres[step][k] + stop.spacing * cells)
            maps[k] = cells, (onward - self.centres[step + 1][k]) / later.spacing
        for k in sorted(maps)[:-1]:
            del maps[k]
            taps = np.zeros(self.assets)
            for other, (cells, onward) in maps.items():
                taps[other] = _FOR_MOVES * max(np.ptp(cells) / np.ptp(onward), 1)
            self.between[step, k] = _lines_within(ellipsoid + np.diag(taps**2), maps)

    def _shear(self) -> Array:
        """The matrix from cells to the indices of memory."""
        last, shear = self._ellipsoids[-1], np.eye(self.assets, dtype=int)
        correlation = last / np.sqrt(np.outer(last.diagonal(), last.diagonal()))
        for k in range(self.assets - 1):
            partner = k + 1 + int(np.abs(correlation[k, k + 1 :]).argmax())
            if abs(correlation[k, partner]) > _SHEARED_FROM:
                shear[k, partner] = -np.sign(correlation[k, partner])
        return shear


def _widened(ellipsoids: Array, others: Array) -> Array:
    """Ellipsoids that hold the sums of the points of the two."""
    if not others.any():
        return ellipsoids
    share = np.sqrt(np.trace(others, axis1=1, axis2=2) / np.trace(ellipsoids, axis1=1, axis2=2))[:, None, None] + 1e-12
    return np.asarray((1 + share) * (ellipsoids + others / share))


def _lines_within(ellipsoid: Array, maps: dict[int, tuple[Array, Array]]) -> Lines:
    """Axis by axis from the last, each node of which leaves a smaller ellipsoid for the rest.

    An axis in `maps` has other cells: it holds a table from the ellipsoid's to them.
    """
    n = len(ellipsoid)
    root = np.linalg.cholesky(ellipsoid[::-1, ::-1])[::-1, ::-1]
    starts, middles, room = np.zeros((1, n), dtype=int), np.zeros((1, n)), np.ones(1)
    for k in range(n - 1, -1, -1):
        reach = root[k, k] * np.sqrt(np.maximum(room, 0))
        low, high = middles[:, k] - reach, middles[:, k] + reach
        if k in maps:
            low, high = (np.interp(end, *maps[k]) for end in (low, high))
        first = np.ceil(low).astype(int)
        counts = np.maximum(np.floor(high).astype(int) - first + 1, 0)
        if k == 0:
            break
        parents = np.repeat(np.arange(len(counts)), counts)
        starts = starts[parents]
        starts[:, k] = cells = np.arange(len(parents)) + (first - np.cumsum(counts) + counts)[parents]
        along = ((np.interp(cells, *maps[k][::-1]) if k in maps else cells) - middles[parents, k]) / root[k, k]
        middles, room = middles[parents] + np.outer(along, root[:, k]), room[parents] - along**2
    lengths = -(-counts // LINE_UNIT) * LINE_UNIT
    starts[:, 0] = first - (lengths - counts) // 2
    return Lines(starts[counts > 0], lengths[counts > 0])
