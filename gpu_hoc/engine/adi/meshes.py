"""Where one asset can go, and how densely the nodes lie there."""

import math
from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

from ...markets.dividends import Drop
from ...markets.model import Asset
from ...scheme.declarations import NO_LEVEL, Mesh
from ...support.lanes import asinh, hypot, larger, largest, log, smallest
from .watch import rounded

FIRST_LEVEL = 5.0  # for which cells are sized
_FEWEST_CELLS = 2  # at level 1 between two walls, for the read-out
LEAST_DEVIATION = 2e-4  # a narrower distribution gets the mesh of this one
_MOST_CELLS = 300  # for one whose drift outruns it
_CORE = 2.0  # deviations each way, over which the cells are nearly even
_CLUSTER = 3.0  # the same in cells, about a level or a wall
_MOST_CLUSTERS = 6
_FARTHEST = 200.0


class Path(NamedTuple):
    """One asset's totals from today to each stop."""

    variance: list[float]  # at the reference volatility
    growth: list[float]  # of the log of the forward, apart from drops
    quanto: list[float]
    before: list[float]  # the log of the forward over today's spot, before any drop there
    after: list[float]
    drops: dict[int, Drop]

    @classmethod
    def of(cls, asset: Asset, times: Sequence[float]) -> "Path":
        carry, reference = asset.carry, asset.local.reference
        growth, root = list(map(carry.growth, times)), reference.root()
        quanto = [asset.fx_covariance * root.total(t) for t in times] if asset.fx_covariance else [0.0] * len(times)
        path = cls(list(map(reference.total, times)), growth, quanto, growth, growth, {})
        if not carry.drops:
            return path
        logs = {max(rounded(d.time), times[1]): (d, own) for d, own in zip(carry.drops, carry.log_drops(), strict=True)}
        path, dropped = path._replace(before=[], after=[]), 0.0
        for stop, t in enumerate(times):
            path.before.append(growth[stop] + dropped)
            if t in logs:
                path.drops[stop], dropped = logs[t][0], dropped + logs[t][1]
            path.after.append(growth[stop] + dropped)
        return path


class Reach(NamedTuple):
    """Of an asset from today to some stop, in its frame."""

    lowest: float
    highest: float
    centre: float
    drift: float  # how far the centre of its distribution lies from that, at most
    deviation: float

    @classmethod
    def of(
        cls,
        asset: Asset,
        path: Path,
        times: Sequence[float],
        end: int,
        moving: bool,
        spots: tuple[float, float],
        tol: float,
    ) -> "Reach":
        """`spots` are the lowest and highest that are read today."""
        variance, radius = path.variance[end], math.sqrt(2 * math.log(1.5 / tol))
        wings = [variance, variance]
        if asset.local.slices:
            parts = [
                (asset.local.after((a + b) / 2).highest, w - v)
                for a, b, v, w in zip(times[:end], times[1:], path.variance, path.variance[1:], strict=False)
            ]
            wings = [sum(highest[side] ** 2 * part for highest, part in parts) for side in (0, 1)]
        down, up = (min(v / 2 + radius * max(math.sqrt(v), LEAST_DEVIATION), _FARTHEST) for v in wings)
        centres, lows, highs, kept, cash = [0.0], [spots[0] - down], [spots[1] + up], 0.0, 0.0
        for stop in range(1, end + 1):
            for forward, drop in ((path.before[stop], None), (path.after[stop], path.drops.get(stop))):
                if drop:
                    kept += math.log(drop.keep)
                    cash += drop.cash / asset.carry.spot * math.exp(-path.growth[stop] - kept)
                frame = forward * moving + path.quanto[stop]
                centres.append(forward - frame)
                # Without cash dividends, and then less what they have taken. A spot that small is as good as zero.
                uncut = path.growth[stop] + kept - frame
                lows.append(uncut + _less(spots[0] - down, cash, tol / 20))
                highs.append(uncut + _less(spots[1] + up, cash, tol / 20))
        low, high = smallest(centres) + spots[0], largest(centres) + spots[1]
        return cls(
            smallest(lows),
            largest(highs),
            (low + high) / 2,
            (high - low + variance) / 2,
            max(math.sqrt(variance), LEAST_DEVIATION),
        )


def _less(y: float, cash: float, least: float) -> float:
    return log(larger(math.exp(y) - cash, min(least, math.exp(y)))) if cash else y


class Clusters:
    """The density of nodes along an axis."""

    def __init__(self, reach: Reach, cell: float) -> None:
        self._reach, self.cell = reach, larger(cell, 2 * reach.drift / _MOST_CELLS)
        # No cell of the upper wing may be so wide that a holding grows across it faster than the implicit side decays.
        width = larger(hypot(_CORE * reach.deviation, reach.drift), (reach.highest - reach.centre) * self.cell)
        self._each = [(reach.centre, width, width / (FIRST_LEVEL * self.cell))]

    def copy(self) -> "Clusters":
        clusters = copy(self)
        clusters._each = list(self._each)
        return clusters

    def cell_at(self, y: float) -> float:
        return 1 / (FIRST_LEVEL * sum(weight / hypot(width, y - centre) for centre, width, weight in self._each))

    @property
    def smallest_cell(self) -> float:
        return smallest(self.cell_at(centre) for centre, _, _ in self._each)

    def reaches(self, y: float) -> bool:
        return (self._reach.lowest < y) & (y < self._reach.highest)

    def refine(self, y: float, cell: float, width: float = _CLUSTER, always: bool = False) -> None:
        """Adds nodes about y, unless it is out of reach, or its cell is nearly that small already."""
        now = self.cell_at(y)
        if self.reaches(y) & (now > 1.25 * cell) and (always or len(self._each) < _MOST_CLUSTERS):
            self._each.append((y, width * cell, width * (1 - cell / now) / FIRST_LEVEL))

    def mesh(self, axis: int, walls: tuple[float, float], beyond: bool) -> Mesh:
        """With `beyond` the nodes go on past the walls. A wall out of reach is left out."""
        lowest, highest = self._reach[:2]
        lower, upper = walls[0] if walls[0] > lowest else -NO_LEVEL, walls[1] if walls[1] < highest else NO_LEVEL
        there = [wall for wall in (lower, upper) if abs(wall) < NO_LEVEL]
        first, last = (self._stretched(y) for y in ((there or [0.0])[0], (there or [0.0])[-1]))
        between = larger(math.ceil(last - first), _FEWEST_CELLS) if len(there) == 2 else 0
        counts = [first - self._stretched(lowest), self._stretched(highest) - last]
        for side, wall in enumerate((lower, upper)):
            if abs(wall) < NO_LEVEL:
                counts[side] = larger(counts[side], 0) * beyond * (between / (last - first) if between else 1)
            else:
                counts[side] = larger(counts[side], _FEWEST_CELLS if there else 0)
        clusters = tuple(number for cluster in self._each for number in cluster)
        return Mesh(axis, lower, upper, counts[0], between, counts[1], 0, 0, 0, clusters)

    def _stretched(self, y: float) -> float:
        return sum(weight * asinh((y - centre) / width) for centre, width, weight in self._each)


def points_of(mesh: Mesh, level: float) -> int:
    return math.ceil(mesh.below * level) + math.floor(mesh.between * level + 0.5) + math.ceil(mesh.above * level) + 1
