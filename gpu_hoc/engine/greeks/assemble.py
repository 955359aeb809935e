"""Chooses how each contract gets its derivatives, and turns them into Greeks.

All work is in the Problem's units until the last step. For a European contract the pricing equation
gives vega, cega, rho and theta from delta and gamma, so nothing is solved again.
"""

import numpy as np

from ...batch import Batch
from ...checks import Array
from ..plan import Plan
from ..problem import Problem
from ..solve import Engine
from ..tolerance import Solution, solve_to_tolerance
from .on_grid import grid_holds_derivatives, holdings_count, solve_with_derivatives, spot_derivatives
from .parameter_bumps import parameter_bumps
from .second_frame import second_frame
from .spot_bumps import spot_bumps


def with_greeks(
    batch: Batch, problem: Problem, unit: Array, plan: Plan, engine: Engine, tol: float
) -> tuple[Array, Array, dict[str, Array]]:
    """The value and its error in the problem's units, and the Greeks in the batch's."""
    count, n = len(problem), problem.assets
    value, error, interest = np.empty((3, count))
    (first, by_deviation), (second, by_pair) = np.full((2, count, n), np.nan), np.empty((2, count, n, n))
    exercised = np.zeros(count, dtype=bool)
    readable = grid_holds_derivatives(problem, engine.asset_axes)
    if n > 1 and not (problem.early or plan.fixed) and len(rows := np.flatnonzero(~readable & holdings_count(problem))):
        first[rows], second[rows] = second_frame(problem.take(rows), engine, tol)
    found = ~np.isnan(first[:, 0])
    for rows in filter(len, map(np.flatnonzero, (readable, found, ~readable & ~found))):
        part, grids = problem.take(rows), plan.take(rows)
        if readable[rows[0]]:
            solution = solve_with_derivatives(part, grids, engine, tol)
            first[rows], second[rows] = spot_derivatives(part.spot, solution.plan.frame.loadings, solution.results)
        elif found[rows[0]]:
            solution = solve_to_tolerance(part, grids, engine, tol)
        else:
            solution = _solve_for_bumps(part, grids, engine, tol)
            first[rows], second[rows] = spot_bumps(part, solution.plan, engine)
        value[rows], error[rows] = np.maximum(solution.results[:, 0], part.floor), solution.error
        if part.exercisable_now:
            exercised[rows] = (part.intrinsic > 0) & (solution.history[:, -1, 0] <= part.intrinsic + 1e-13)
        if part.early:
            bumped = parameter_bumps(part, batch.correlation[rows], solution, engine, full_rank=readable[rows[0]])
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
    today = problem.market.today()
    theta = today.rate * value - _product(today.rate[:, None] - today.dividend, cash_delta).sum(axis=1)
    theta -= _product(today.covariance, cash_gamma).sum(axis=(1, 2)) / 2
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


def payoff_derivatives(problem: Problem) -> tuple[Array, Array]:
    """Of the payoff where it is in the money; NaN on a ridge."""
    first = problem.sign[:, None] * problem.side * problem.payoff.underlying.gradient(problem.holdings)
    undefined = np.isnan(first)
    return first, np.where(undefined[:, :, None] & undefined[:, None, :], np.nan, 0.0)


def _solve_for_bumps(problem: Problem, plan: Plan, engine: Engine, tol: float) -> Solution:
    """Differences magnify the error, so they get a finer grid than the price needs where that is cheap."""
    if not (plan.fixed or engine.asset_axes):
        tol = min(tol, ((2e-6, 1e-4) if problem.early else (1e-9, 1e-7))[problem.assets == 3])
        plan = Plan.first(problem, False, tol)
    return solve_to_tolerance(problem, plan, engine, tol)


def _product(factor: Array, value: Array) -> Array:
    """factor * value, and zero where the factor is, even if the value does not exist."""
    return np.where(factor == 0, 0, factor * value)
