"""Which nodes a march keeps at each step, and in what precision. Bumped markets share their base's layout.

It keeps those within an ellipsoid about the middle path, which shrinks towards today. So a higher correlation
means fewer nodes.
"""

import math
from collections.abc import Callable

import numpy as np

from ...support.checks import Array
from .axes import Axis
from .timeline import Stops
from .tracks import Spread, Track

# The `lattice` audit sets every number here. The ellipsoid's squared radius is 2 log(1 / tol) and this for each asset.
_PER_ASSET = 1.4
_WIDER_A_LEVEL = 0.12  # in deviations, so that what the edges cost shows in the error
_WIDER_NEAR_TODAY = 0.4
# Gamma magnifies what the edges cost, the more the sooner they are met. So for derivatives the squared radius gains
# this times log(1 + the second × life / time).
_WIDER_FOR_DERIVATIVES = 8.0
_SOON = 0.1
# It magnifies that too along a direction whose deviation is below the first. The squared radius gains the second times
# the log of their ratio, up to the third.
_NARROW = 0.25
_WIDER_IF_NARROW = 12.0
_MOST_NARROWING = 3.0
# Smiles part assets that would move as one, by about this share of their deviations. Cash dividends do too, by the
# share of a spot that has been paid.
_PARTED = 0.07
# In cells, about the ellipsoid: for the filters, for moves too, and more where derivatives are read.
_FOR_FILTERS = 3.0
_FOR_MOVES = 4.0
_FOR_DERIVATIVES = 3.0
# Below this deviation along the correlations' narrowest direction, each node that is read rests on a line of its own
# through the whole life. So derivatives take the second as their room, which lasts, and double precision.
_HARDLY_MIXED = 0.1
_FOR_UNMIXED_DERIVATIVES = 9.0
_LEAST_FOR_A_STAGGER = 0.25  # of the variance along the correlations' narrowest direction
# Single precision is for this tolerance or a looser one, and for deviations of a log spot that cannot overflow it.
_LEAST_TOL_FOR_SINGLE = 2e-5
_WIDEST_FOR_SINGLE = 3.0
# The steps next to today stay in double precision, which smooths away the rounding before derivatives are read: until
# they have this many nodes, and this share of the most.
_NODES_FOR_SINGLE = 5000
_SHARE_FOR_SINGLE = 0.03
# With derivatives, also until the log spots have this variance along the narrowest direction, or the steps have the
# second share of the most nodes.
_SMOOTHS_ROUNDING = 1.5e-4
_MOST_IN_DOUBLE = 0.25
# From the assets' speeds to the `decomposition` of their covariance.
Decomposed = Callable[[tuple[float, ...]], tuple[Array, Array]]


def radius_for(tol: float, assets: int) -> float:
    return math.sqrt(2 * math.log(1 / min(tol, 1e-4)) + _PER_ASSET * assets)


class Layout:
    """Arrays have an entry for each step. `Strips` makes the nodes, so that they can be counted first."""

    def __init__(
        self,
        stops: Stops,
        axes: list[Axis],
        decomposed: Decomposed,
        narrowest: float,
        track: Track,
        level: float,
        tol: float,
        wider: bool,
        has_choices: bool,
    ) -> None:
        """With `wider`, there is room to read derivatives."""
        self.stops, self.axes, self.assets = stops, axes, len(axes)
        self.times, self.spacings, count = stops.times, stops.spacings, len(stops.times)
        self.under_a_smile = not all(axis.is_linear for axis in axes)
        # Whether each axis is moved, and whether its cells change their meaning, on the way to the next step.
        kept = np.array([axis.keeps_its_chart for axis in axes]).T
        self.remapped = ~kept | (self.spacings[1:] != self.spacings[:-1])[:, None]
        self.moved = self.remapped | [not axis.is_linear for axis in axes]
        self._choose_directions(decomposed)

        spread, steps = track.at(self.times), np.arange(count)
        self.anchors = np.hstack(
            [axis.before_the_drift(steps, spread.middle[:, k, None]) for k, axis in enumerate(axes)]
        )
        # Assets that are alike would meet a kink at the same place between their nodes, and their errors would add up.
        if has_choices and narrowest**2 > _LEAST_FOR_A_STAGGER:
            self.anchors += self.spacings[:, None] * (np.arange(self.assets) - (self.assets - 1) / 2) / self.assets
        # What grows with a spot has its weight further out, by that spot's deviation.
        life = self.times[-1]
        deviation = max(axis.scales[-1] for axis in axes) * math.sqrt(life)
        radii = radius_for(tol, self.assets) + _WIDER_A_LEVEL * level + max(deviation - 0.5, 0)
        radii = radii + _WIDER_NEAR_TODAY * (1 - self.times / life)
        if wider:
            narrowing = max(_NARROW / max(narrowest, _NARROW / _MOST_NARROWING), 1)
            for_time = _WIDER_FOR_DERIVATIVES * np.log1p(_SOON * life / self.times)
            radii = np.sqrt(radii**2 + for_time + _WIDER_IF_NARROW * math.log(narrowing))
        margin = (_FOR_MOVES if self.moved.any() else _FOR_FILTERS) + _WIDER_A_LEVEL * level
        for_derivatives = _FOR_DERIVATIVES * np.sqrt(self.times[0] / self.times)
        if is_unmixed := wider and narrowest < _HARDLY_MIXED:
            for_derivatives = _FOR_UNMIXED_DERIVATIVES * np.sqrt(self.spacings[0] / self.spacings)
        self._enclose(spread, radii, margin + wider * for_derivatives)

        unit_ball = math.pi ** (self.assets / 2) / math.gamma(self.assets / 2 + 1)
        self.volumes = unit_ball * np.sqrt(np.linalg.det(self.ellipsoids))
        large = self.volumes > max(_NODES_FOR_SINGLE, _SHARE_FOR_SINGLE * self.volumes.max())
        if wider:
            variances = (narrowest * min(axis.scales[0] for axis in axes)) ** 2 * (self.times - axes[0].lengths)
            large &= (variances > _SMOOTHS_ROUNDING) | (self.volumes > _MOST_IN_DOUBLE * self.volumes.max())
        allowed = tol >= _LEAST_TOL_FOR_SINGLE and deviation < _WIDEST_FOR_SINGLE and not is_unmixed
        self.first_single = 1 + int(large[1:].argmax()) if allowed and large[1:].any() else count

    def _choose_directions(self, decomposed: Decomposed) -> None:
        speeds = np.array([axis.speeds for axis in self.axes]).T
        changes = np.ones(len(speeds), dtype=bool)
        changes[1:] = (speeds[1:] != speeds[:-1]).any(axis=1)
        each = zip(*(decomposed(tuple(own)) for own in speeds[changes].tolist()), strict=True)
        # The matrices take the upper entries of a year's covariance to that year's variance in each direction.
        self.directions, self.to_variances = (np.array(own)[changes.cumsum() - 1] for own in each)
        self.changes_its_speeds = changes

    def _enclose(self, spread: Spread, radii: Array, margins: Array) -> None:
        """Each step's ellipsoid is a matrix S, in cells, within which x S⁻¹ x < 1. Each side is then stretched."""
        sides, unit = np.sqrt(spread.sides), np.eye(self.assets)
        middling = sides.mean(axis=1)
        scales = middling / np.sqrt(spread.covariance.diagonal(axis1=1, axis2=2) + 1e-300)
        ellipsoids = spread.covariance * scales[:, None] * scales[:, :, None]
        if self.assets > 1:
            parted = np.hypot(_PARTED * self.under_a_smile, np.max([axis.paid_so_far for axis in self.axes], axis=0))
            ellipsoids += (parted[:, None, None] * middling[:, None]) ** 2 * unit
        ellipsoids *= radii[:, None, None] ** 2
        ellipsoids = _widened(ellipsoids, np.count_nonzero(spread.start[0]) * spread.start[:, None] ** 2 * unit)
        self.ellipsoids = ellipsoids / self.spacings[:, None, None] ** 2 + margins[:, None, None] ** 2 * unit
        squares = self.ellipsoids.diagonal(axis1=1, axis2=2)[:, None]
        further = (spread.sides - middling[:, None] ** 2) * (radii / self.spacings)[:, None, None] ** 2
        self.reaches = np.sqrt(squares + further)  # (steps, 2, assets)


def _widened(ellipsoids: Array, others: Array) -> Array:
    """Ellipsoids that hold the sums of the points of the two."""
    if not others.any():
        return ellipsoids
    share = np.sqrt(np.trace(others, axis1=1, axis2=2) / np.trace(ellipsoids, axis1=1, axis2=2))[:, None, None] + 1e-12
    return np.asarray((1 + share) * (ellipsoids + others / share))
