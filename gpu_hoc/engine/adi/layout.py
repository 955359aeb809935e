"""The stops of a march, and its meshes and steps at the first level. Bumped markets share their base's layout."""

import math
from bisect import bisect_left
from itertools import pairwise
from typing import NamedTuple

from ...markets.model import Model
from ...scheme.declarations import Mesh
from ...support.checks import Array
from ...support.lanes import exp, isfinite, larger, largest, log, smaller, smallest, sqrt
from .deal import Deal
from .meshes import LEAST_DEVIATION, Clusters, Path, Reach, points_of
from .watch import rounded

# The `promise` audit sets every number here.
# Cells for each deviation at the first level.
_COARSE = 3.5  # for a tolerance of 1e-4 or more
_FINE = 4.0  # for a tighter one
_UNDER_A_SMILE = 5.0
# A plain option under a smile takes max(_PLAIN (1e-5 / tol)^⅛, _LEAST_PLAIN) + _PER_BEND × the local volatility's bend.
_PLAIN = 3.5
_LEAST_PLAIN = 2.8
_PER_BEND = 1.5
# A cell, in deviations between two dates.
_AT_LEVEL = 0.7  # at a level that is watched
_AT_CHOICE = 1.0  # where one side has a choice
# By the number of assets: the most cells for each deviation that many dates of choice may ask for.
_MOST_FOR_CHOICES = (32, 12, 6)
# An axis gets a new mesh at a stop where its variance is below this share of the one that the old mesh was made for.
_ZOOM = 0.2
# An American contract gets one at this share of its life, for a boundary beside the spot.
_AMERICAN_ZOOM = 1 / 6
_AMERICAN_LATE = 3 / 4  # of its life, after which the boundary moves fastest
_AMERICAN_STEPS = (2, 4)  # by how much its steps are shorter, before then and after
# By how much cells shrink.
_BESIDE_A_KINK = 8  # at a level beside the strike
_BEFORE_EXERCISE = 2  # at one whose smoothing exercise would clip
_AT_CORNERS = 1.5  # on walls that meet
_MOST_AT_A_LEVEL = 200
_MOST_AT_A_WALL = 100
_MOST_AT_A_DROP = 32
_SELDOM_REACHED = 3  # in deviations, at which a level's cell may be twice as large
_CELLS_IN_A_CORRIDOR = 10
_COURANT = 0.5
# A smile stands still over a period in which the forward's log grows by less than this, if that times the period's
# variance is below this share of tol. That is so from one day's watch to the next.
_SLIGHT_SLIDE = 5e-4
_SLIDE_OF_TOL = 0.02
_NO_WALLS = (-math.inf, math.inf)
# Crank-Nicolson damps the finest cells' modes in this many times the root of the steps that they would ask for.
_STIFF_STEPS = 3.0
_MOST_STIFF_STEPS = 48
_DAMPED_FROM = 4  # times more steps asked for than taken, past which the first step is implicit Euler's


class Stop(NamedTuple):
    time: float
    zooms: list[Mesh]  # before its events, going back
    regrids: list[Mesh]  # after them: for drops, and for walls that move
    steps: float  # back to the stop before
    damped: bool


class AxisLayout:
    def __init__(self, deal: Deal, model: Model, axis: int, times: list[float], points: Array, tol: float) -> None:
        self._deal, self._asset, self._axis, self._times = deal, model.assets[axis], axis, times
        self._tol = tol
        self.path = path = Path.of(self._asset, times)
        self._levels = {n: found for n, t in enumerate(times) if (found := [y for k, y in deal.levels(t) if k == axis])}
        walled = deal.watch.walls_from < math.inf and deal.watch.watches(axis)
        self._has_corners = sum(map(deal.watch.watches, range(len(model.assets)))) > 1
        # Walls and levels that recur stay on their nodes. Otherwise the grid follows the forward, and has no drift.
        self.moving = not walled and len(self._levels) < 2
        self._walls = [
            deal.watch.walls(self._asset, axis, (a + b) / 2) if walled else _NO_WALLS for a, b in pairwise(times)
        ]
        self.zooms: dict[int, Mesh] = {}
        self.regrids: dict[int, Mesh] = {}
        self.steps: dict[int, tuple[float, float]] = {}  # that the main cells ask for, and the smallest ones

        horizons, spots = self._horizons(), (points[:, axis].min().item(), points[:, axis].max().item())
        for end, next_zoom in pairwise([*horizons, 0]):
            reach = Reach.of(self._asset, path, times, end, self.moving, spots, tol)
            self._lay_out(end, next_zoom, self._clusters(reach, end, next_zoom, len(model.assets), tol))

    def hardly_slides(self, stop: int) -> bool:
        """Whether the smile moves so little through the grid that one set of coefficients serves the whole period."""
        growth, variance = (each[stop] - each[stop - 1] for each in (self.path.growth, self.path.variance))
        return abs(growth) < _SLIGHT_SLIDE and abs(growth) * variance < _SLIDE_OF_TOL * self._tol

    def _horizons(self) -> list[int]:
        variance, horizons = [max(v, LEAST_DEVIATION**2) for v in self.path.variance], [len(self._times) - 1]
        for stop in range(len(self._times) - 2, 0, -1):
            if variance[stop] < _ZOOM * variance[horizons[-1]] and self._is_rough(stop):
                horizons.append(stop)
        return horizons

    def _is_rough(self, stop: int) -> bool:
        """Whether anything there or before is finer than the diffusion from maturity has left the value."""
        deal, t = self._deal, self._times[stop]
        american = t > deal.american_from
        walled = stop in self.path.drops and self._walls[stop] != _NO_WALLS
        dated = t in deal.dates or t in deal.watch.dates or t == deal.watch.walls_from
        return american or walled or dated or bool(self._asset.local.slices)

    def _clusters(self, reach: Reach, end: int, next_zoom: int, assets: int, tol: float) -> Clusters:
        variance = self.path.variance
        fineness = _COARSE if tol >= 1e-4 else _FINE
        if slices := self._asset.local.slices:
            least = max(_PLAIN * (1e-5 / tol) ** (1 / 8), _LEAST_PLAIN) if self._deal.is_plain else _UNDER_A_SMILE
            fineness = min(least + _PER_BEND * max(each.bend for each in slices), _UNDER_A_SMILE)
        cell = min(reach.deviation, 1) / fineness
        choices = [n for n, t in enumerate(self._times[: end + 1]) if t in self._deal.choice_dates or n == end]
        if len(choices) > 1:
            gap = (variance[end] - variance[choices[0]]) / (len(choices) - 1)
            cell = min(cell, max(_AT_CHOICE * math.sqrt(gap), reach.deviation / _MOST_FOR_CHOICES[assets - 1]))
        clusters = Clusters(reach, cell)
        cells = self._cells_at_levels(end, next_zoom)
        for level in self._levels.get(end, ()) if end == len(self._times) - 1 else ():
            # A kink and a jump that share their smoothing leave an error of order two.
            y, apart = level - self.moving * self.path.after[end], abs(self._deal.kink(self._axis) - level)
            cells[y] = smaller(cells.get(y, math.inf), larger(apart / 2, cell / _BESIDE_A_KINK))
        for needed, y in sorted((needed, y) for y, needed in cells.items() if isfinite(y)):
            # A level that is seldom reached matters less.
            far = larger(abs(y - reach.centre) - reach.drift, 0) / reach.deviation
            needed *= 1 + (far / _SELDOM_REACHED) ** 2
            clusters.refine(y, larger(needed, clusters.cell / _MOST_AT_A_LEVEL))
        return clusters

    def _cells_at_levels(self, end: int, next_zoom: int) -> dict[float, float]:
        """A jump must spread over a cell or so before the next one comes, or a choice cuts it."""
        path, dated, cells = self.path, sorted({*self._levels, len(self._times) - 1}), dict[float, float]()
        drops, choices = sorted(path.drops), [n for n, t in enumerate(self._times) if t in self._deal.choice_dates]
        for place, stop in enumerate(dated):
            neighbours = dated[max(place - 1, 0) : place] + dated[place + 1 : place + 2]
            earlier = bisect_left(choices, stop)
            neighbours += choices[max(earlier - 1, 0) : earlier]
            if stop not in self._levels or not neighbours:
                continue
            cell = _AT_LEVEL * math.sqrt(min(abs(path.variance[stop] - path.variance[other]) for other in neighbours))
            if self._times[stop] > self._deal.american_from:
                cell /= _BEFORE_EXERCISE
            places = [y - self.moving * path.after[stop] for y in self._levels[stop]] if next_zoom < stop <= end else []
            # Seen from before a drop, the jump lies higher.
            since = drops[bisect_left(drops, dated[place - 1] + 1) if place else 0 : bisect_left(drops, stop + 1)]
            for at in since[-1:]:
                if next_zoom < at <= end:
                    places += [self._before_drop(y, at) for y in self._levels[stop]]
            for y in places:
                cells[y] = min(cells.get(y, math.inf), cell)
        return cells

    def _lay_out(self, end: int, next_zoom: int, shared: Clusters) -> None:
        path, last, made = self.path, len(self._times) - 1, dict[tuple[float, float], tuple[Mesh, float]]()

        def mesh(walls: tuple[float, float]) -> tuple[Mesh, float]:
            if walls not in made:
                clusters = shared if walls == _NO_WALLS else self._at_walls(shared.copy(), walls, end, next_zoom)
                made[walls] = clusters.mesh(self._axis, walls, self._deal.needs_twin), clusters.smallest_cell
            return made[walls]

        walls = self._walls[min(end, last - 1)]
        if end == last and self._times[last] in self._deal.watch.dates:
            walls = _NO_WALLS
        self.zooms[end] = mesh(walls)[0]
        for stop in range(end, next_zoom, -1):
            drop, moved, walls = path.drops.get(stop), walls != self._walls[stop - 1], self._walls[stop - 1]
            if moved or (drop and (drop.cash or not self.moving)):
                self.regrids[stop] = mesh(walls)[0]
            variance, cell = path.variance[stop] - path.variance[stop - 1], shared.cell
            stiff = variance / 2 * max(self._asset.local.highest, 1) / mesh(walls)[1] ** 2
            self.steps[stop] = larger(variance / 2 / cell**2, abs(self._drift(stop)) / (_COURANT * cell)), stiff

    def _at_walls(self, clusters: Clusters, walls: tuple[float, float], end: int, next_zoom: int) -> Clusters:
        """For the boundary layer that drift leaves, the singular corner of two walls, and a narrow corridor."""
        variance, stops = self.path.variance, range(next_zoom + 1, end + 1)
        layer = min((variance[n] - variance[n - 1]) / (2 * abs(self._drift(n)) + 1e-300) for n in stops)
        for wall in filter(clusters.reaches, walls):
            cell = smaller(layer / 2, larger(abs(self._deal.kink(self._axis) - wall) / 2, clusters.cell / 2))
            if self._has_corners:
                cell = smaller(cell, clusters.cell_at(wall) / _AT_CORNERS)
            clusters.refine(wall, larger(cell, clusters.cell / _MOST_AT_A_WALL), always=True)
        if (drop := max(self.path.drops, default=0)) > next_zoom and end == len(variance) - 1 and drop < end:
            # The last drop moves what is left of a jump on the lower wall, which must be resolved there and here.
            cell = larger(math.sqrt(variance[end] - variance[drop]), clusters.cell / _MOST_AT_A_DROP)
            for y in filter(
                clusters.reaches, (walls[0], self._before_drop(walls[0], drop)) if walls[0] > -math.inf else ()
            ):
                clusters.refine(y, cell, always=True)
        if all(map(clusters.reaches, walls)):
            clusters.refine(
                sum(walls) / 2,
                (walls[1] - walls[0]) / _CELLS_IN_A_CORRIDOR,
                width=_CELLS_IN_A_CORRIDOR / 2,
                always=True,
            )
        return clusters

    def _before_drop(self, level: float, stop: int) -> float:
        """Where on the grid a spot lies that drops to this level."""
        drop = self.path.drops[stop]
        spot = (exp(level) + drop.cash / self._asset.carry.spot) / drop.keep
        return log(spot) - self.moving * self.path.before[stop]

    def _drift(self, stop: int) -> float:
        """Through the grid, in the period that ends at a stop."""
        growth, quanto, variance = (
            each[stop] - each[stop - 1] for each in (self.path.growth, self.path.quanto, self.path.variance)
        )
        return growth * (not self.moving) - quanto - variance / 2


class Layout:
    def __init__(self, deal: Deal, model: Model, points: Array, tol: float) -> None:
        """`points` are the logs of the spots to be read, over the model's."""
        maturity, watch = deal.maturity, deal.watch
        times = {*map(rounded, model.changes()), *deal.dates, *watch.dates, watch.walls_from}
        if deal.american_from < maturity:
            times |= {
                t for share in (_AMERICAN_ZOOM, _AMERICAN_LATE) if (t := rounded(share * maturity)) > deal.american_from
            }
        self._american_from = deal.american_from
        self.times = [0.0, *sorted(t for t in times if 0 < t < maturity), maturity]
        self.axes = [AxisLayout(deal, model, k, self.times, points, tol) for k in range(len(model.assets))]
        self.stops = [self._stop(stop) for stop in range(1, len(self.times))]
        self.steps, self.slots = sum(stop.steps for stop in self.stops), deal.slots
        self._meshes = [
            {mesh[3:6]: mesh for mesh in (*axis.zooms.values(), *axis.regrids.values())} for axis in self.axes
        ]

    def points(self, level: float) -> list[float]:
        """The most that any mesh of each axis has."""
        return [largest(points_of(mesh, level) for mesh in meshes.values()) for meshes in self._meshes]

    def _stop(self, stop: int) -> Stop:
        main, stiff = map(largest, zip(*(axis.steps[stop] for axis in self.axes), strict=True))
        if self.times[stop] > self._american_from:
            main *= _AMERICAN_STEPS[self.times[stop] > rounded(_AMERICAN_LATE * self.times[-1])]
        for_stiffness = smallest((stiff, _STIFF_STEPS * sqrt(stiff), _MOST_STIFF_STEPS))
        steps = larger(math.ceil(larger(main, for_stiffness) - 0.05), 1)
        zooms = [axis.zooms[stop] for axis in self.axes if stop in axis.zooms]
        regrids = [axis.regrids[stop] for axis in self.axes if stop in axis.regrids]
        return Stop(self.times[stop], zooms, regrids, steps, stiff > _DAMPED_FROM * steps)
