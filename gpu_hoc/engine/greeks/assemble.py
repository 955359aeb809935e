"""Chooses how each contract gets its derivatives, and turns them into Greeks with their errors."""

import numpy as np

from ...checks import Array
from ...declarations import GREEK_FLOOR, LEAST_SHARE, ROUGH_FLOOR
from ..plan import Plan
from ..problem import Problem
from ..solve import Engine
from ..tolerance import Solution, solve_to_tolerance
from .identities import Derivatives, Greeks, allowances, by_identities
from .on_grid import grid_holds_derivatives, read_from_grid
from .parameter_bumps import parameter_bumps
from .second_frame import second_frame
from .spot_bumps import LEAST_ROUNDS, affordable_rounds, spot_bumps


def with_greeks(problem: Problem, plan: Plan, engine: Engine, tol: float, in_spots_only: bool) -> Greeks:
    """The price, every Greek, and the error of each, all in the problem's units."""
    readable, columns = grid_holds_derivatives(problem, engine.asset_axes), Greeks()
    small = ((problem.spot < LEAST_SHARE) & (problem.side != 0)).any(axis=1)
    for rows in filter(len, map(np.flatnonzero, (readable & ~small, readable & small, ~readable))):
        part, grids = problem.take(rows), plan.take(rows)
        if readable[rows[0]]:
            (solution, derivatives), floor = (
                read_from_grid(part, grids, engine, tol),
                np.full(len(rows), ROUGH_FLOOR if part.early else GREEK_FLOOR),
            )
        else:
            solution, floor = solve_to_tolerance(part, grids, engine, tol), np.full(len(rows), ROUGH_FLOOR)
            derivatives = second_frame(part, solution, engine, tol)
        if len(doubtful := np.flatnonzero(small[rows] | np.isnan(derivatives.first[0]).all(axis=1))):
            derivatives = _with_bumps(part, derivatives, doubtful, grids, engine, tol)
            floor[doubtful] = ROUGH_FLOOR
        greeks, errors = by_identities(part, derivatives)
        if part.early and not in_spots_only:
            found = parameter_bumps(part, grids, engine, readable[rows[0]])
            greeks, errors = greeks | found[0], errors | found[1]
        if part.early or part.exercisable_now:
            _hold_to_early_exercise(part, solution, greeks, errors, readable[rows[0]])
        for name, allowed in allowances(np.where(part.spot > 0, part.spot, 1), 1.0, greeks).items():
            unsure = np.isnan(greeks[name]) | bool(plan.fixed)
            errors[name] = np.where(unsure, np.nan, errors[name] + (floor * allowed.T).T)
        if "cega" in errors:
            errors["cega"] *= 1 - np.eye(problem.assets)
        fields = greeks | {f"{name}_error": values for name, values in errors.items()}
        for name, values in (fields | {"price": solution.results[:, 0], "error": solution.error}).items():
            columns.setdefault(name, np.empty((len(problem), *values.shape[1:])))[rows] = values
    return columns


def payoff_derivatives(problem: Problem) -> tuple[Array, Array]:
    """Of the payoff where it is in the money; NaN on a ridge."""
    first = problem.sign[:, None] * problem.side * problem.payoff.underlying.gradient(problem.holdings)
    undefined = np.isnan(first)
    return first, np.where(undefined[:, :, None] & undefined[:, None, :], np.nan, 0.0)


def made_convex(problem: Problem, gamma: Array) -> Array:
    """The nearest gamma, in the log spots' measure, that a convex price can have. It is never further from the truth.

    Differences across an exercise boundary can leave a negative direction. Only a ridge makes a price concave.
    """
    size = np.where(problem.spot > 0, problem.spot, 1)
    size, gamma = size[:, :, None] * size[:, None, :], gamma.copy()
    convex = ~problem.payoff.underlying.has_ridge(problem.sign) & np.isfinite(gamma).all(axis=(1, 2))
    values, vectors = np.linalg.eigh((gamma * size)[convex])
    gamma[convex] -= vectors * np.minimum(values, 0)[:, None] @ vectors.swapaxes(1, 2) / size[convex]
    return np.where(convex[:, None, None] & np.eye(problem.assets, dtype=bool), np.abs(gamma), gamma)


def _with_bumps(
    problem: Problem, derivatives: Derivatives, rows: Array, plan: Plan, engine: Engine, tol: float
) -> Derivatives:
    """Each entry of `rows` takes the better of a grid's value and the bumps'.

    A grid divides its error by a small holding. Bumps do not, but can step over what happens at its own scale.
    """
    part, plan = problem.take(rows), plan.take(rows)
    bumped, bumped_errors = np.empty((2, len(rows), derivatives.entries()[0].shape[1] - 1))
    # Differences magnify the error, so they get a finer grid than the price needs where that is cheap.
    finer = min(tol, ((2e-6, 1e-4) if part.early else (1e-9, 1e-7))[part.assets == 3])
    finer_plan = plan if plan.fixed or engine.asset_axes else Plan.first(part, False, finer)
    cheap = (affordable_rounds(part, finer_plan) >= LEAST_ROUNDS) & (finer_plan is not plan)
    for some, grids, target in ((np.flatnonzero(cheap), finer_plan, finer), (np.flatnonzero(~cheap), plan, tol)):
        if len(some):
            solution = solve_to_tolerance(part.take(some), grids.take(some), engine, target)
            bumped[some], bumped_errors[some] = spot_bumps(part.take(some), solution.plan, engine)
    results, errors = (entries[rows] for entries in derivatives.entries())
    refuted = np.abs(bumped - results[:, 1:]) > 2 * (errors[:, 1:] + bumped_errors)
    better = ~np.isfinite(results[:, 1:]) | ~(refuted | np.isnan(bumped) | (errors[:, 1:] < bumped_errors))
    results[:, 1:], errors[:, 1:] = (
        np.where(better, bumped, results[:, 1:]),
        np.where(better, bumped_errors, errors[:, 1:]),
    )
    for name, merged in vars(Derivatives.from_entries(results, errors, problem.assets)).items():
        getattr(derivatives, name)[:, rows] = merged
    return derivatives


def _hold_to_early_exercise(
    problem: Problem, solution: Solution, greeks: Greeks, errors: Greeks, on_grid: bool
) -> None:
    """Puts in what is known exactly. Where that moves a Greek, the grids disagree, and its error grows to match."""
    exact = {name: values.copy() for name, values in greeks.items()}
    kinked = np.isnan(greeks["gamma"]) & (problem.spot[:, :, None] * problem.spot[:, None, :] > 0)
    if "vega" in exact:
        # A price that has a kink in a spot has one in its volatility too.
        per_vol, per_correlation, _ = problem.market.moves()
        exact["vega"][kinked.diagonal(axis1=1, axis2=2) & (per_vol > 0)] = np.nan
        exact["cega"][kinked & (per_correlation * (1 - np.eye(problem.assets)) > 0)] = np.nan
        unused = problem.side == 0
        exact["vega"][unused] = exact["cega"][unused] = exact["cega"].swapaxes(1, 2)[unused] = 0
    if problem.american:
        exact["gamma"] = made_convex(problem, exact["gamma"])
        # An American option never gains from having less time; at expiry this is the only sign of it.
        exact["theta"] = np.minimum(exact["theta"], 0)
    exercised = (problem.floor > 0) & (solution.history[:, -1, 0] <= problem.floor * (1 + 1e-13) + 1e-13)
    if on_grid:
        exact["delta"][exercised], exact["gamma"][exercised] = payoff_derivatives(problem.take(exercised))
    for name in exact.keys() - {"delta", "gamma", "theta"}:
        exact[name][exercised] = 0
    exact["theta"][exercised & ((problem.market.moves()[2] > 0) | (not problem.american))] = 0
    # Theta from the equation means nothing where the option is exercised.
    errors["theta"][exercised], greeks["theta"][exercised] = 0, exact["theta"][exercised]
    for name, values in exact.items():
        moved = np.abs(values - greeks[name]) * (name != "theta")
        errors[name], greeks[name] = np.fmax(np.nan_to_num(errors[name], posinf=np.inf), moved), values
