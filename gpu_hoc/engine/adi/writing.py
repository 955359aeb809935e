"""Writes the program that takes a contract back from maturity to today, in one market.

Going back, a stop has any zoom, then its events, then the drops, and then any exercise just before them.
"""

import math

import numpy as np

from ...markets.model import Model
from ...scheme.adi.program import Programs, encoded
from ...scheme.declarations import NO_LEVEL, Knock, Mesh, Motion, Numbers, Pay, Period, Terms
from ...support.lanes import exp, larger, smaller
from .deal import Deal
from .layout import Layout
from .meshes import Path


class Program:
    """A deal.Writer. The layout and the frames are those of the base market, which `model` may differ from a little."""

    def __init__(self, deal: Deal, layout: Layout, model: Model, bumped: bool) -> None:
        self._deal, self._layout, self._model, self.discount = deal, layout, model, model.discount
        self._paths = [
            Path.of(a, layout.times) if bumped else axis.path for a, axis in zip(model.assets, layout.axes, strict=True)
        ]
        # The logs of the forwards that the local volatilities are measured from.
        self._abouts = [
            path.before
            if asset.fitted_spot is None
            else np.add(
                Path.of(asset.at_spot(asset.fitted_spot), layout.times).before,
                math.log(asset.fitted_spot / asset.carry.spot),
            )
            for asset, path in zip(model.assets, self._paths, strict=True)
        ]
        self._numbers: list[float] = []
        self._levels: dict[Numbers, list[float]] = {}  # in their frames, as many dates have the same
        self._assets, self._walled = len(model.assets), [False] * len(model.assets)
        for self._stop in range(len(layout.stops), 0, -1):
            self._write_stop()
        self.written = Programs(self._numbers)

    def emit(self, *instructions: tuple) -> None:
        for instruction in instructions:
            self._numbers += encoded(instruction)

    def pay(
        self,
        to: int,
        amount: float = 0,
        source: int = 0,
        factor: float = 0,
        keep: float = 1,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
        caps: Numbers | None = None,
    ) -> None:
        if amount or factor or keep != 1:
            levels = *self._framed(lower, -NO_LEVEL), *self._framed(upper, NO_LEVEL), *self._framed(caps, NO_LEVEL)
            self.emit(Pay(to, source, keep, amount, factor, levels))

    def terms(self, underlying: int, sign: float, holdings: Numbers, strike: float, rebate: float = 0) -> None:
        stop, rate, amounts = self._stop, self._model.rate, list[float]()
        discount, interest = self.discount(self.time), rate.total(self.time) - rate.total(self._start)
        for holding, frame, axis, path in zip(holdings, self._frames, self._layout.axes, self._paths, strict=True):
            rise = interest - axis.moving * _change(axis.path.growth, stop)
            forgone = interest - _change(path.growth, stop) + _change(path.quanto, stop)
            amounts += holding * exp(frame) * discount, rise, forgone
        self.emit(Terms(underlying, sign, rebate * discount, (*amounts, -strike * discount, interest, interest)))

    def _write_stop(self) -> None:
        deal, layout, n = self._deal, self._layout, self._stop
        stop, last = layout.stops[n - 1], n == len(layout.stops)
        self.time, self._start = stop.time, layout.times[n - 1]
        self._frames = [axis.path.after[n] if axis.moving else 0.0 for axis in layout.axes]
        for mesh in stop.zooms:
            self._mesh(mesh, n - last)
        if last:
            deal.at_maturity(self)
        else:
            deal.on_date(self)

        self._frames = [axis.path.before[n] if axis.moving else 0.0 for axis in layout.axes]
        for mesh in stop.regrids:
            self._mesh(self._across_drop(mesh), n - 1)
        if any(n in path.drops for path in self._paths):
            deal.before_drop(self)

        self.emit(*map(self._motion, range(self._assets)))
        american, rebate = deal.in_period(self, self._start)
        if any(self._walled):
            self.emit(Knock(deal.exercisable_on_walls(self._start), self._moments(last)))
        self.emit(Period(stop.steps, stop.damped, american, rebate))

    def _mesh(self, mesh: Mesh, period: int) -> None:
        """Walls that stand for daily watching move with the volatility."""
        walled = mesh.lower > -NO_LEVEL, mesh.upper < NO_LEVEL
        self._walled[mesh.axis] = any(walled)
        if any(walled):
            middle = sum(self._layout.times[period : period + 2]) / 2
            lower, upper = self._deal.watch.walls(self._model.assets[mesh.axis], mesh.axis, middle)
            mesh = mesh._replace(lower=lower if walled[0] else -NO_LEVEL, upper=upper if walled[1] else NO_LEVEL)
        self.emit(mesh)

    def _across_drop(self, mesh: Mesh) -> Mesh:
        axis, asset, watch = self._layout.axes[mesh.axis], self._model.assets[mesh.axis], self._deal.watch
        if not (drop := self._paths[mesh.axis].drops.get(self._stop)):
            return mesh
        before, after = (axis.moving * logs[self._stop] for logs in (axis.path.before, axis.path.after))
        layer = watch.layers(asset, mesh.axis, drop)[0] if watch.day and self.time > watch.walls_from else 0.0
        cash = drop.cash / asset.carry.spot * exp(-after)
        return mesh._replace(shift=before - after + math.log(drop.keep), cash=cash, layer=layer)

    def _motion(self, k: int) -> Motion:
        axis, path, n, local = self._layout.axes[k], self._paths[k], self._stop, self._model.assets[k].local
        growth = _change(path.growth, n) - axis.moving * _change(axis.path.growth, n)
        moneyness, slide = self._frames[k] - self._abouts[k][n], growth
        if axis.hardly_slides(n):
            moneyness, slide = moneyness + slide / 2, 0.0
        own = local.after((self.time + self._start) / 2) if local.slices else None
        shape = (moneyness, slide, own.width, own.series) if own else (0, 0, 1, ())
        return Motion(k, max(_change(path.variance, n), 0), growth, _change(path.quanto, n), *shape)

    def _moments(self, at_maturity: bool) -> Numbers:
        """What daily watching takes from a jump on each wall. Maturity leaves one, as does a drop on an upper wall."""
        watch, moments = self._deal.watch, list[float]()
        for k, (asset, path) in enumerate(zip(self._model.assets, self._paths, strict=True)):
            if at_maturity:
                moments += (s * s / 8 for s in watch.deviations(asset, k, (self.time + self._start) / 2))
            else:
                drop = watch.day and path.drops.get(self._stop)
                moments += 0, -watch.layers(asset, k, drop)[1] if drop else 0
        return tuple(moments)

    def _framed(self, levels: Numbers | None, none: float) -> list[float]:
        if levels is None:
            return [none] * self._assets
        if (key := (*levels, *self._frames)) not in self._levels:
            each = zip(levels, self._frames, strict=True)
            self._levels[key] = [larger(-NO_LEVEL, smaller(NO_LEVEL, level - frame)) for level, frame in each]
        return self._levels[key]


def _change(totals: list[float], stop: int) -> float:
    return totals[stop] - totals[stop - 1]
