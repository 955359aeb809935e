"""Which nodes a march keeps at each step, and in what precision. Bumped markets share their base's layout.

It keeps the lines that cross an ellipsoid about the middle path, which shrinks towards today. So a higher correlation
means fewer nodes.
"""

import math

import numpy as np

from ...scheme.declarations import LINE_UNIT
from ...support.checks import Array
from .axes import Axis
from .directions import directions_for, to_variances
from .lines import Box, Lines, Maps
from .timeline import Stop
from .tracks import Spread, Track

# The `lattice` audit sets every number here. The ellipsoid's squared radius is 2 log(1 / tol) and this for each asset.
_PER_ASSET = 1.4
_WIDER_A_LEVEL = 0.12  # in deviations, so that what the edges cost shows in the error
_WIDER_NEAR_TODAY = 0.4
# Smiles part assets that would move as one, by about this share of their deviations.
_PARTED = 0.07
# In cells, about the ellipsoid: for the filters, for moves too, and more for derivatives.
_FOR_FILTERS = 3.0
_FOR_MOVES = 4.0
_FOR_DERIVATIVES = 2.0
_LEAST_FOR_A_STAGGER = 0.25  # of the variance along the correlations' narrowest direction
_CROP = 0.8  # the lines are chosen anew once their number of nodes would fall to this share
_GROWTH = 1.05  # or once the ellipsoid reaches this many times as far
_PROBES = np.linspace(-1.5, 1.5, 25)
# Single precision is for this tolerance or a looser one, and for deviations of a log spot that cannot overflow it.
_LEAST_TOL_FOR_SINGLE = 2e-5
_WIDEST_FOR_SINGLE = 3.0
# The steps next to today stay in double precision, which smooths away the rounding before derivatives are read: until
# they have this many nodes, and this share of the most.
_NODES_FOR_SINGLE = 5000
_SHARE_FOR_SINGLE = 0.03


def radius_for(tol: float, assets: int) -> float:
    return math.sqrt(2 * math.log(1 / min(tol, 1e-4)) + _PER_ASSET * assets)


class Layout:
    """Arrays and lists have an entry for each step. Only `place` makes the nodes, so that they can be counted first."""

    def __init__(
        self,
        stops: list[Stop],
        axes: list[Axis],
        correlation: Array,
        track: Track,
        level: float,
        tol: float,
        wider: bool,
    ) -> None:
        """With `wider`, there is room to read derivatives."""
        self.stops, self.axes, self.assets = stops, axes, len(axes)
        self.times, self.spacings = np.array([stop[:2] for stop in stops]).T
        # Whether each axis is moved, and whether its cells change their meaning, on the way to the next step.
        kept = np.array([axis.keeps_its_chart for axis in axes]).T
        self.remapped = ~kept | (np.diff(self.spacings) != 0)[:, None]
        self.moved = self.remapped | [not axis.is_linear for axis in axes]
        self._choose_directions(correlation)

        spread, steps = track.at(self.times), np.arange(len(stops))
        self.anchors = np.hstack(
            [axis.before_the_drift(steps, spread.middle[:, k, None]) for k, axis in enumerate(axes)]
        )
        # Assets that are alike would meet a kink at the same place between their nodes, and their errors would add up.
        if any(stop.has_a_choice for stop in stops) and np.linalg.eigvalsh(correlation)[0] > _LEAST_FOR_A_STAGGER:
            self.anchors += self.spacings[:, None] * (np.arange(self.assets) - (self.assets - 1) / 2) / self.assets
        # What grows with a spot has its weight further out, by that spot's deviation.
        deviation = max(axis.scales[-1] for axis in axes) * math.sqrt(self.times[-1])
        radii = radius_for(tol, self.assets) + _WIDER_A_LEVEL * level + max(deviation - 0.5, 0)
        radii = radii + _WIDER_NEAR_TODAY * (1 - self.times / self.times[-1])
        margin = (_FOR_MOVES if self.moved.any() else _FOR_FILTERS) + _FOR_DERIVATIVES * wider + _WIDER_A_LEVEL * level
        self._enclose(spread, radii, margin)

        unit_ball = math.pi ** (self.assets / 2) / math.gamma(self.assets / 2 + 1)
        self.volumes = unit_ball * np.sqrt(np.linalg.det(self._ellipsoids))
        large = self.volumes > max(_NODES_FOR_SINGLE, _SHARE_FOR_SINGLE * self.volumes.max())
        allowed = tol >= _LEAST_TOL_FOR_SINGLE and deviation < _WIDEST_FOR_SINGLE
        self.first_single = 1 + int(large[1:].argmax()) if allowed and large[1:].any() else len(stops)

    def place(self) -> None:
        """Chooses the lines of each step, those between two moves where the cells change, and their boxes."""
        self.between: dict[tuple[int, int], Lines] = {}  # by step, and the axis that has just been moved
        self.lines: list[Lines] = []
        remapped, volumes = [*self.remapped.any(axis=1).tolist(), False], self.volumes.tolist()
        reaches, chosen = self._reaches.reshape(len(volumes), -1).tolist(), -1
        for step in range(len(self.stops) - 1, -1, -1):
            is_outgrown = any(own > _GROWTH * usual for own, usual in zip(reaches[step], reaches[chosen], strict=True))
            if chosen < 0 or remapped[step] or volumes[step] < _CROP * volumes[chosen] or is_outgrown:
                lines, chosen = Lines(self._ellipsoids[step], self._maps(step)), step
            self.lines.insert(0, lines)
            if remapped[step]:
                self._place_between(step)
        self.extents = np.array([lines.extents for lines in self.lines])  # (steps, 2, assets)
        self.half = int(max(np.abs(each.extents).max() for each in {*self.lines, *self.between.values()}))
        self.pitch = -(-(2 * self.half + 1) // LINE_UNIT) * LINE_UNIT

        first, count = self.first_single, len(self.stops)
        self.boxes = [self._box(0, first, single=False)] * first
        self.boxes += [self._box(first, count, single=True)] * (count - first) if first < count else []

    def cells(self, steps: Array, axis: int) -> Array:
        """Of an axis's table at each step. Those that no line has are taken as the nearest that one has."""
        ends = self.extents[steps, :, axis]
        return np.minimum(np.maximum(np.arange(self.pitch) - self.half, ends[:, :1]), ends[:, 1:])

    def _choose_directions(self, correlation: Array) -> None:
        speeds = list(zip(*(axis.speeds.tolist() for axis in self.axes), strict=True))
        directions = {own: directions_for(correlation * np.outer(own, own)) for own in set(speeds)}
        matrices = {own: to_variances(each) for own, each in directions.items()}
        self.directions = np.array([directions[own] for own in speeds])
        # From the upper entries of a year's covariance to the variance, in cells, of each of the step's filters.
        lengths = np.diff(self.times, prepend=0.0) / self.spacings**2
        self.to_variances = np.array([matrices[own] for own in speeds]) * lengths[:, None, None]

    def _enclose(self, spread: Spread, radii: Array, margin: float) -> None:
        """Each step's ellipsoid is a matrix S, in cells, within which x S⁻¹ x < 1. Each side is then stretched."""
        sides, unit = np.sqrt(spread.sides), np.eye(self.assets)
        middling = sides.mean(axis=1)
        scales = middling / np.sqrt(spread.covariance.diagonal(axis1=1, axis2=2) + 1e-300)
        ellipsoids = spread.covariance * scales[:, None] * scales[:, :, None]
        if self.assets > 1 and not all(axis.is_linear for axis in self.axes):
            ellipsoids += (_PARTED * middling[:, None]) ** 2 * unit
        ellipsoids *= radii[:, None, None] ** 2
        ellipsoids = _widened(ellipsoids, np.count_nonzero(spread.start[0]) * spread.start[:, None] ** 2 * unit)
        self._ellipsoids = ellipsoids / self.spacings[:, None, None] ** 2 + margin**2 * unit
        squares = self._ellipsoids.diagonal(axis1=1, axis2=2)[:, None]
        further = (spread.sides - middling[:, None] ** 2) * (radii / self.spacings)[:, None, None] ** 2
        self._reaches = np.sqrt(squares + further)  # (steps, 2, assets)

    def _maps(self, step: int) -> Maps:
        own = np.sqrt(self._ellipsoids[step].diagonal())[:, None] * _PROBES
        stretched = np.where(_PROBES < 0, *self._reaches[step, :, :, None]) * _PROBES
        return {k: (own[k], stretched[k]) for k in range(self.assets)} if self.moved.any() else {}

    def _place_between(self, step: int) -> None:
        """Going back, the axes are moved in turn. Those that are still to be moved have the next step's cells."""
        usual, (spacing, later), maps = self._maps(step), self.spacings[step : step + 2], {}
        moved, taps = np.flatnonzero(self.moved[step]).tolist(), np.zeros(self.assets)
        for k, before in zip(moved[:0:-1], moved[-2::-1], strict=True):
            own, cells = usual[k]
            onward = self.axes[k].onward(np.array([step]), self.anchors[step, k] + spacing * cells[None])[0]
            maps[k] = own, np.maximum.accumulate((onward - self.anchors[step + 1, k]) / later)
            taps[k] = _FOR_MOVES * max((own[-1] - own[0]) / max(maps[k][1][-1] - maps[k][1][0], 1), 1)
            self.between[step, before] = Lines(self._ellipsoids[step] + np.diag(taps**2), usual | maps)

    def _box(self, first: int, end: int, single: bool) -> Box:
        """Of these steps, and of the next one's lines, which they read."""
        every = {*self.lines[first : end + 1], *(own for (step, _), own in self.between.items() if first <= step < end)}
        return Box(list(every), self._ellipsoids[end - 1], self.half, single)


def _widened(ellipsoids: Array, others: Array) -> Array:
    """Ellipsoids that hold the sums of the points of the two."""
    if not others.any():
        return ellipsoids
    share = np.sqrt(np.trace(others, axis1=1, axis2=2) / np.trace(ellipsoids, axis1=1, axis2=2))[:, None, None] + 1e-12
    return np.asarray((1 + share) * (ellipsoids + others / share))
