"""Greeks: read from the grid where it holds them, and otherwise from bumps on the same grid.

All work is in the Problem's units until the last step. For a European contract the pricing equation
gives vega, cega, rho and theta from delta and gamma, so nothing is solved again.
"""

import numpy as np

from ..batch import Batch
from ..checks import Array
from ..scheme.records import Payoff
from .bumps import allowance, spot_bumps
from .frame import Frame
from .parameters import parameter_bumps
from .problem import Problem
from .refine import Plan, Solution, refine, solve_on
from .solve import Engine

# The grid holds the spot derivatives if its narrowest direction has at least this standard deviation,
# absolutely and relative to its widest, and if each holding is at least this share of the scale.
LEAST_DEVIATION, LEAST_RATIO, LEAST_SHARE = 1e-4, 0.02, 1e-3
# Below this ratio, early exercise may need finer grids for its gamma than for its price.
NARROW = 0.1


def with_greeks(
    batch: Batch, problem: Problem, unit: Array, engine: Engine, tol: float, plan: Plan | None
) -> tuple[Array, Array, dict[str, Array]]:
    """The value and its error in the problem's units, and the Greeks in the batch's."""
    count, n = len(problem), problem.assets
    value, error, interest = np.empty((3, count))
    (first, by_deviation), (second, by_pair) = np.empty((2, count, n)), np.empty((2, count, n, n))
    exercised = np.zeros(count, dtype=bool)
    readable = grid_holds_derivatives(problem, engine.coupled)
    for on_grid in (True, False):
        rows = np.flatnonzero(readable == on_grid)
        if not len(rows):
            continue
        part = problem.take(rows)
        solution = _solve(part, engine, tol, plan.take(rows) if plan else None, on_grid)
        value[rows], error[rows] = np.maximum(solution.results[:, 0], part.floor), solution.error
        if part.exercisable_now:
            exercised[rows] = (part.intrinsic > 0) & (solution.finest <= part.intrinsic + 1e-13)
        if on_grid:
            first[rows], second[rows] = spot_derivatives(part.spot, solution.plan.frame.load, solution.results)
        else:
            first[rows], second[rows] = spot_bumps(part, solution.plan, engine)
        if part.early:
            bumped = parameter_bumps(part, batch.correlation[rows], solution, engine, full_rank=on_grid)
            by_deviation[rows], by_pair[rows], interest[rows] = bumped

    stopped = exercised & readable
    first[stopped], second[stopped] = payoff_derivatives(problem.take(stopped))
    unused = problem.side == 0
    first[unused] = second[unused] = second.swapaxes(1, 2)[unused] = 0
    cash_delta = _product(problem.spot, first)
    cash_gamma = _product(problem.spot[:, :, None] * problem.spot[:, None, :], second)
    if not problem.early:
        by_deviation = _product(batch.correlation * problem.deviation[:, None, :], cash_gamma).sum(axis=2)
        by_pair, interest = cash_gamma, cash_delta.sum(axis=1) - value
    by_deviation[exercised] = by_pair[exercised] = interest[exercised] = 0
    # A price that has a kink in a spot has one in its volatility too.
    kinked = np.isnan(cash_gamma) & ~exercised[:, None, None]
    by_deviation[kinked.diagonal(axis1=1, axis2=2)] = np.nan
    by_pair = np.where(kinked, np.nan, by_pair)
    by_deviation[unused] = by_pair[unused] = by_pair.swapaxes(1, 2)[unused] = 0

    vols, years = batch.vol[:, :, None] * batch.vol[:, None, :], batch.maturity
    theta = batch.rate * value - _product(batch.rate[:, None] - batch.dividend, cash_delta).sum(axis=1)
    theta -= _product(vols * batch.correlation, cash_gamma).sum(axis=(1, 2)) / 2
    if problem.american:
        # An American option never gains from having less time; at expiry this is the only sign of it.
        theta = np.minimum(theta, 0)
        exercised &= years > 0
    weight = np.abs(batch.weight)
    greeks = {
        "delta": first * weight,
        "gamma": second * weight[:, :, None] * weight[:, None, :] / unit[:, None, None],
        "vega": _product((np.sqrt(years) * unit)[:, None], by_deviation),
        "cega": _product(vols * (1 - np.eye(n)) * (years * unit)[:, None, None], by_pair),
        "theta": np.where(exercised, 0, theta) * unit,
        "rho": _product(years * unit, interest),
    }
    return value, error, greeks


def grid_holds_derivatives(problem: Problem, coupled: bool) -> Array:
    variances = np.linalg.eigvalsh(problem.covariance)
    wide = variances[:, 0] >= np.maximum(LEAST_DEVIATION**2, LEAST_RATIO**2 * variances[:, -1])
    if coupled and problem.early:
        # The exercise boundary runs almost along a quiet asset's axis, and leaves ripples on it at any spacing.
        wide &= problem.deviation.min(axis=1) >= 0.15 * problem.widest
    return wide & ((problem.spot >= LEAST_SHARE) | (problem.side == 0)).all(axis=1) & ~problem.certain


def spot_derivatives(spot: Array, load: Array, results: Array) -> tuple[Array, Array]:
    """The gradient and Hessian in the spots, from those in x."""
    cash_delta, cash_gamma = _in_log_spots(np.linalg.inv(load), results)
    cash_gamma = cash_gamma - cash_delta[:, :, None] * np.eye(spot.shape[1])
    return cash_delta / spot, cash_gamma / (spot[:, :, None] * spot[:, None, :])


def payoff_derivatives(problem: Problem) -> tuple[Array, Array]:
    """Of the payoff where it is in the money; NaN on a ridge."""
    first = problem.sign[:, None] * problem.side
    if problem.payoff != Payoff.BASKET:
        chosen = problem.spot == problem.underlying(problem.spot)[:, None]
        first = np.where(chosen & (chosen.sum(axis=1, keepdims=True) > 1), np.nan, first * chosen)
    undefined = np.isnan(first)
    return first, np.where(undefined[:, :, None] & undefined[:, None, :], np.nan, 0.0)


def _in_log_spots(inverse: Array, results: Array) -> tuple[Array, Array]:
    n = inverse.shape[1]
    rows, columns = np.triu_indices(n)
    hessian = np.empty((len(results), n, n))
    hessian[:, rows, columns] = hessian[:, columns, rows] = results[:, n + 1 :]
    hessian = inverse.swapaxes(1, 2) @ hessian @ inverse
    return (results[:, None, 1 : n + 1] @ inverse)[:, 0], (hessian + hessian.swapaxes(1, 2)) / 2


def _settled(frame: Frame, results: Array, changes: Array) -> Array:
    inverse = np.linalg.inv(frame.load)
    (delta, gamma), (delta_change, gamma_change) = (_in_log_spots(inverse, r) for r in (results, changes))
    delta_miss, gamma_miss = np.abs(delta_change) / allowance(delta), np.abs(gamma_change) / allowance(gamma)
    return np.maximum(delta_miss.max(axis=1), gamma_miss.max(axis=(1, 2))) <= 1


def _settled_if_narrow(frame: Frame, results: Array, changes: Array) -> Array:
    """An American price's own grids hold its delta and gamma, unless a narrow direction magnifies their error."""
    # The coarsest grid makes these estimates several times too large.
    return (frame.narrowness >= NARROW) | _settled(frame, results, changes / 4)


def _solve(problem: Problem, engine: Engine, tol: float, plan: Plan | None, on_grid: bool) -> Solution:
    if plan:
        results = solve_on(problem, plan, engine, on_grid)
        return Solution(results, np.full(len(problem), np.nan), results[:, 0], plan, plan.rung)
    if on_grid:
        return refine(problem, engine, tol, True, _settled_if_narrow if problem.american else _settled)
    # Differences magnify the error, so they get a finer grid than the price needs where that is cheap.
    finer = (2e-6, 1e-4) if problem.early else (1e-9, 1e-7)
    return refine(problem, engine, tol if engine.coupled else min(tol, finer[problem.assets == 3]))


def _product(factor: Array, value: Array) -> Array:
    """factor * value, and zero where the factor is, even if the value does not exist."""
    return np.where(factor == 0, 0, factor * value)
