"""One contract in one market, followed along a block of paths from today to its end."""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ...markets.model import Model
from ...products.interpreter import Paths, Seen
from ...products.rules import BASKET, REDEEM
from ...products.script import Script
from ...scheme.arrays import Arrays
from ...support.checks import Array
from .noise import BLOCK
from .spots import Mover

# Under a smile no step is longer than this share of the time at which its period of local volatility ends.
_OF_A_PERIOD = 1 / 12


class Timeline(NamedTuple):
    times: Array  # from 0 to maturity
    # Whether each is also a time of the coarser steps, whose result shows what the step leaves.
    coarse: Array

    @classmethod
    def of(cls, script: Script, model: Model, longest: float) -> "Timeline":
        """`longest` limits the steps wherever they are not exact."""
        windows = [(step.start, step.acts[0].time) for step in script.watched_continuously]
        changes = {round(t, 12) for t in model.changes() if t < script.maturity}
        stops = sorted({0.0, script.maturity, *script.by_date(), *changes, *(t for each in windows for t in each)})
        period_ends = np.array(
            [t for asset in model.assets if asset.local.slices for t in asset.local.reference.starts]
        )
        times, coarse = [0.0], [True]
        for start, end in pairwise(stops):
            limit = longest if len(period_ends) or any(a <= start < b for a, b in windows) else math.inf
            if len(period_ends):
                limit *= min(
                    _OF_A_PERIOD * period_ends[period_ends > start + 1e-9].min(initial=script.maturity) * 32, 1
                )
            count = 1 if end - start <= limit else 2 * math.ceil((end - start) / limit / 2)
            times += [*np.linspace(start, end, count + 1)[1:-1].tolist(), end]
            coarse += [step % 2 == 0 or step == count for step in range(1, count + 1)]
        return cls(np.array(times), np.array(coarse))


class Scenario(NamedTuple):
    model: Model
    movers: list[Mover]
    loadings: Array  # of each asset on each independent motion
    start: Array  # the logs of the spots over the model's
    coarse: bool = False


class Walk:
    """A scenario's paths, on their way."""

    def __init__(self, arrays: Arrays, script: Script, scenario: Scenario) -> None:
        self._arrays, self._xp, self._script, self._scenario = arrays, arrays.xp, script, scenario
        self.paths = Paths(self._xp, script, BLOCK)
        self.redeemed: dict[float, Any] = {}  # on each date, by each rule that did so, in order
        self._time, self._logs = 0.0, [self._xp.full(BLOCK, y) for y in scenario.start.tolist()]
        spots = [asset.carry.spot for asset in scenario.model.assets]
        self._today = [spot / initial for spot, initial in zip(spots, script.initial, strict=True)]
        self._motion: Any = 0.0

    def advance(self, time: float, motion: Any, within: Array | None, is_coarse: bool) -> None:
        """To `time`, before any rule of that date. `within` has normal numbers for the extremes on the way."""
        self._motion = self._motion + motion
        if self._scenario.coarse and not is_coarse:
            return
        start, before, movers = self._time, self._logs, self._scenario.movers
        correlated = self._arrays.to_device(self._scenario.loadings) @ self._motion
        moves = [mover.moved(before[k], start, time, correlated[k]) for k, mover in enumerate(movers)]
        self._time, self._logs, self._motion = time, [y for y, _ in moves], 0.0
        if within is not None and any(step.start <= start < step.acts[0].time for step in self._watches):
            extremes = self._extremes(before, [vol for _, vol in moves], time - start, within)
            self._watch(start, (start + time) / 2, extremes)
        undropped, self._logs = (
            self._logs,
            [mover.dropped(y, time) for mover, y in zip(movers, self._logs, strict=True)],
        )
        if any(a is not b for a, b in zip(undropped, self._logs, strict=True)):
            self._watch(start, time, [self._seen(self._logs)])

    def decide(self, acts: list[Any], keep_redemptions: bool) -> None:
        """Applies the rules of the date that it has reached."""
        seen = self._seen(self._logs)
        if self._time == 0:
            self._watch(0.0, 0.0, [seen])
        for act in acts:
            applied = self.paths.apply(act, seen, self._scenario.model.discount(act.paid or act.time))
            if keep_redemptions and act.verb == REDEEM and not act.when.is_number:
                self.redeemed[act.time] = applied

    @property
    def _watches(self) -> list[Any]:
        return self._script.watched_continuously

    def _watch(self, start: float, time: float, sights: list[Seen]) -> None:
        """Applies each continuous rule whose condition holds in any of the sights."""
        for step in self._watches:
            (act,) = step.acts
            if step.start <= start and (start < act.time or act.time == 0):
                holds = sum(self.paths.holds(act, seen) for seen in sights)
                self.paths.apply(act, sights[0], self._scenario.model.discount(act.paid or time), 1.0 * (holds > 0))

    def _seen(self, logs: list[Any]) -> Seen:
        return Seen(self._xp, lambda k: self._today[k] * self._xp.exp(logs[k]), self._script)

    def _extremes(self, before: list[Any], vols: list[Any], span: float, within: Array) -> list[Seen]:
        """The lowest values within the step, and the highest, from their law given its two ends.

        That is exact for one asset in a flat market. Several assets' extremes are as correlated as their moves.
        """
        xp, loadings, sights = self._xp, self._scenario.loadings, []
        normals = loadings @ within
        for side in (-1, 1):
            depths = self._arrays.to_device(-2 * span * log_ndtr(-side * normals))

            def extreme(a: Any, b: Any, variance: Any, depth: Any, side: int = side) -> Any:
                return (a + b + side * xp.sqrt((b - a) * (b - a) + variance * depth)) / 2

            each = zip(before, self._logs, vols, strict=True)
            seen = self._seen([extreme(a, b, vol * vol, depths[k]) for k, (a, b, vol) in enumerate(each)])
            if any(self._script.weights):
                ends = self._seen(before), self._seen(self._logs)
                seen[BASKET] = extreme(ends[0][BASKET], ends[1][BASKET], self._basket_variance(ends, vols), depths[0])
            sights.append(seen)
        return sights

    def _basket_variance(self, ends: tuple[Seen, Seen], vols: list[Any]) -> Any:
        sizes = [
            weight * vol * (ends[0][f"performance{k + 1}"] + ends[1][f"performance{k + 1}"]) / 2
            for k, (weight, vol) in enumerate(zip(self._script.weights, vols, strict=True))
        ]
        on_factors = (
            sum(a * size for a, size in zip(column, sizes, strict=True))
            for column in self._scenario.loadings.T.tolist()
        )
        return sum(each * each for each in on_factors)
