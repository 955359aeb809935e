"""Values and spot derivatives at many spots from one march, refined until they meet the tolerance."""

import math
from dataclasses import replace

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from ..checks import Array
from ..scheme.records import Stage
from . import schedule
from .frame import records
from .greeks import NARROW, grid_holds_derivatives, spot_derivatives
from .ladder import GRIDS, unseen_error
from .problem import Problem
from .refine import Plan
from .solve import Engine, derivative_degrees

_OFFSETS = np.arange(-2, 4)
# Row m holds each node's coefficient of fraction**m, for the quintic through six nodes.
_QUINTIC = np.linalg.inv(np.vander(_OFFSETS, increasing=True))
# The cubic B-spline's second derivative is a positive mix of second differences, so it cannot ring.
_SPLINE = np.zeros((6, 6))
_SPLINE[:4, 1:5] = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_MOST_ZOOMS = 3
# Below this share of unsettled spots, pricing them one by one is cheaper than a finer march.
_STRAGGLERS = 0.05


def solve_rectangle(
    centre: Problem, spots: Array, allowed: Array, engine: Engine
) -> tuple[Array, Array, Array, Array] | None:
    """The value, its error, the gradient and the Hessian at `spots`, all in the units of `centre`.

    None if no affordable grid spans the spots, as with a singular covariance.
    """
    if not (spots > 0).all() or not grid_holds_derivatives(centre, coupled=False)[0]:
        return None
    tol = float(allowed.min())
    plan = Plan.first(centre, engine, tol)
    if centre.early and plan.frame.narrowness[0] < NARROW:
        return None
    load, ladder, contract = plan.frame.load, plan.ladder, records(centre, plan.frame)
    x = np.log(spots / centre.spot) @ np.linalg.inv(load[0]).T
    reach, first = float(np.abs(x).max()), int(plan.rung[0])

    def stages(rung: int, zooms: int) -> list[Stage]:
        return schedule.adaptive(centre, ladder.levels[rung], float(plan.frame.radius[0]), zooms, reach)

    wanted = int(plan.zooms[0])
    choices = range(min(wanted, _MOST_ZOOMS), -1, -1) if centre.american else [wanted]
    zooms = next((z for z in choices if engine.affords(stages(first + GRIDS - 1, z), True, share=0.1)), None)
    if zooms is None:
        return None

    history: list[Array] = []
    everywhere = replace(centre.take(np.zeros(len(spots), dtype=int)), spot=spots)
    unseen = unseen_error(everywhere, tol)
    for rung in range(first, len(ladder.levels)):
        march = stages(rung, zooms)
        if len(history) >= GRIDS and not engine.affords(march, True, share=0.1):
            break
        h = march[-1].h
        keep = min(2 * math.ceil(reach / h) + 7, march[-1].points)
        history.append(_read(engine.window(contract, march, keep)[0], x / h, h, centre.american))
        if len(history) >= GRIDS:
            rungs = np.full(len(x), rung)
            results, changes = ladder.estimate(np.stack(history[-GRIDS:], axis=1), rungs)
            error = np.abs(changes[:, 0]) + ladder.hidden_error(everywhere, rungs) + unseen
            if np.mean(error > allowed) <= _STRAGGLERS:
                break
    if centre.american:
        # Extrapolating across the exercise boundary would make gamma overshoot.
        results[:, 1:] = history[-1][:, 1:]
    return results[:, 0], error, *spot_derivatives(spots, load, results)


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
