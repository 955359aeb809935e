"""Values and spot derivatives at many spots from one march, refined until they meet the tolerance."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from ...scheme.declarations import GREEK_FLOOR, GRIDS, ROUGH_FLOOR, Stage
from ...support.checks import Array
from ..greeks import allowances
from ..solve import Engine, derivative_degrees
from .frame import records
from .greeks.exact import hold_to_shape
from .greeks.identities import Derivatives, by_identities, within
from .greeks.on_grid import grid_holds_derivatives, without_overshoot
from .levels import truncation_error
from .plan import Plan
from .problem import Problem
from .refine import Refined, Request, refine

_OFFSETS = np.arange(-2, 4)
# Row m holds each node's coefficient of fraction**m, for the quintic through six nodes.
_QUINTIC = np.linalg.inv(np.vander(_OFFSETS, increasing=True))
# The cubic B-spline's second derivative is a positive mix of second differences, so it cannot ring.
_SPLINE = np.zeros((6, 6))
_SPLINE[:4, 1:5] = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_MOST_REFINEMENTS = 3
# Below this ratio of widths, early exercise needs finer grids for its gamma than one march can afford.
_NEAR_SINGULAR = 0.1
# Below this share of unsettled spots, pricing them one by one is cheaper than a finer march.
_STRAGGLERS = 0.05


@dataclass(frozen=True)
class _AtPoints:
    """One contract's value, gradient and upper Hessian at each of the points x, side by side."""

    engine: Engine
    contract: Array
    x: Array

    @property
    def width(self) -> int:
        return len(self.x) * len(derivative_degrees(self.engine.dimensions))

    def affordable(self, stages: list[Stage]) -> bool:
        return self.engine.affords(stages, whole_grid=True, share=0.1)

    def __call__(self, requests: list[Request]) -> list[Array]:
        return [self._march(stages) for _, stages in requests]

    def _march(self, stages: list[Stage]) -> Array:
        last = stages[-1]
        keep = min(2 * math.ceil(np.abs(self.x).max() / last.h) + 7, last.points)
        window = self.engine.window(self.contract, stages, keep)[0]
        return _read(window, self.x / last.h, last.h, last.american).reshape(1, -1)


def solve_rectangle(centre: Problem, spots: Array, allowed: Array, engine: Engine) -> dict[str, Array] | None:
    """The price, delta and gamma at `spots` with their errors, in the units of `centre`, and which have converged.

    None if no affordable grid spans the spots, as with a singular covariance.
    """
    if not (spots > 0).all() or not grid_holds_derivatives(centre, asset_axes=False)[0]:
        return None
    tol = float(allowed.min())
    plan = Plan.first(centre, engine.asset_axes, tol)
    if centre.early and plan.frame.width_ratio[0] < _NEAR_SINGULAR:
        return None
    x = np.log(spots / centre.spot) @ np.linalg.inv(plan.frame.loadings[0]).T
    read_out, wanted = _AtPoints(engine, records(centre, plan.frame), x), int(plan.refinements[0])
    for count in range(min(wanted, _MOST_REFINEMENTS), -1, -1) if centre.american else [wanted]:
        plan = replace(plan, refinements=np.array([count]), reach=float(np.abs(x).max()))
        if read_out.affordable(plan.stages(0, GRIDS - 1)):
            break
    else:
        return None

    everywhere = replace(centre.take(np.zeros(len(spots), dtype=int)), spot=spots)

    # At each spot a Greek's allowance goes with the scale there.
    scale = centre.payoff.underlying.scale(spots * np.abs(centre.side))
    rescaled = replace(everywhere, spot=spots / scale[:, None], strike=everywhere.strike / scale)

    def columns(refined: Refined) -> dict[str, Array]:
        results, errors = (each.reshape(len(x), -1) for each in (refined.results, np.abs(refined.errors)))
        if centre.american:
            history = refined.history[0].reshape(GRIDS, len(x), -1).swapaxes(0, 1)
            results = without_overshoot(results, history, centre.assets)
        on_grid = plan.frame.loadings, results / scale[:, None], errors / scale[:, None]
        greeks, doubts = by_identities(rescaled, Derivatives.from_grid(rescaled, *on_grid))
        hold_to_shape(rescaled, greeks, doubts)
        greeks = {"delta": greeks["delta"], "gamma": greeks["gamma"]}
        for name, allowance in allowances(rescaled.spot, 1.0, greeks).items():
            doubts[name] += (ROUGH_FLOOR if centre.early else GREEK_FLOOR) * allowance
        error = errors[:, 0] + plan.sequence.hidden_error(everywhere, refined.plan.level)
        error += truncation_error(everywhere, tol)
        return {
            "price": results[:, 0],
            "error": error,
            "converged": error <= allowed,
            "settled": within(rescaled, greeks, doubts, 1),
            "delta": greeks["delta"],
            "delta_error": doubts["delta"],
            "gamma": greeks["gamma"] / scale[:, None, None],
            "gamma_error": doubts["gamma"] / scale[:, None, None],
        }

    extra = 0

    def enough(refined: Refined, rows: Array) -> Array:
        found = columns(refined)
        nonlocal extra
        extra += (priced := bool(np.mean(~found["converged"]) <= _STRAGGLERS))
        return np.array([priced and (extra > 1 or np.mean(~found["settled"]) <= _STRAGGLERS)])

    found = columns(refine(plan, np.arange(1), read_out, enough))
    # Gamma jumps at an exercise boundary. The spots beside it would be slow to price singly, and little better.
    found["settled"] |= centre.american
    return found


def _read(window: Array, cells: Array, h: float, american: bool) -> Array:
    """The value, gradient and upper Hessian in x, at points given in cells from the window's middle."""
    count, dimensions = cells.shape
    node, fraction = np.divmod(cells + len(window) // 2, 1)
    index = node.astype(int)[:, :, None] + _OFFSETS
    shapes = [(count, *[1] * (dimensions - 1 - axis), 6, *[1] * axis) for axis in range(dimensions)]
    patch = window[tuple(index[:, axis].reshape(shapes[axis]) for axis in reversed(range(dimensions)))]
    results = []
    for degrees in derivative_degrees(dimensions):
        basis, table = _SPLINE if american and degrees.any() else _QUINTIC, patch
        for axis, degree in enumerate(degrees):
            weights = polyval(fraction[:, axis], polyder(basis, degree))
            table = np.einsum("n...i,in->n...", table, weights) / h**degree
        results.append(table)
    return np.stack(results, axis=1)
