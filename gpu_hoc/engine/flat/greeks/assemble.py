"""Chooses how each contract gets its derivatives, and turns them into Greeks with their errors."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ....scheme.declarations import GREEK_FLOOR, LEAST_SHARE, ROUGH_FLOOR
from ....support.checks import Array
from ...greeks import Greeks, allowances
from ...solve import Engine
from ..plan import Plan
from ..problem import Problem
from ..tolerance import Solution, solve_to_tolerance
from . import american, sliver
from .exact import hold_to_shape, payoff_derivatives, put_in_exercise, spread_kinks
from .identities import Derivatives, by_identities, within
from .kinks import from_kinks
from .on_grid import grid_holds_derivatives, read_from_grid
from .parameter_bumps import parameter_bumps
from .second_frame import mend_by_second_frame
from .spot_bumps import LEAST_ROUNDS, affordable_rounds, spot_bumps

# Differences magnify the error, so where it is cheap bumps get this tolerance: by whether there are three assets.
_FOR_BUMPS = (1e-9, 1e-7)
_FOR_BUMPS_WITH_EXERCISE = (2e-6, 1e-4)


def with_greeks(problem: Problem, plan: Plan, engine: Engine, tol: float, in_spots_only: bool) -> Greeks:
    """The price, every Greek, and the error of each, all in the problem's units."""
    readable, columns, left = (
        grid_holds_derivatives(problem, engine.asset_axes),
        Greeks(),
        np.ones(len(problem), dtype=bool),
    )

    def attempt(wanted: Array, way: Callable[..., tuple[Greeks, Array | bool]], *by_row: Array) -> None:
        """A way gives the columns, and which of its contracts they serve."""
        if len(rows := np.flatnonzero(wanted & left)):
            found, serves = way(problem.take(rows), plan.take(rows), engine, tol, *(each[rows] for each in by_row))
            for name, values in found.items():
                columns.setdefault(name, np.empty((len(problem), *values.shape[1:])))[rows] = values
            left[rows] = np.logical_not(serves)

    if not in_spots_only and (usual := american.takes(problem, plan, engine)).any():
        slivers = sliver.slivers_for(problem)
        for deviation in slivers.to_try:
            attempt(usual & (deviation > 0), _american_with_sliver, deviation)
        attempt(usual & (readable | slivers.needless), _american)
    for on_grid in (True, False):
        attempt(readable == on_grid, partial(_priced, on_grid=on_grid, in_spots_only=in_spots_only))
    return columns


def _american(problem: Problem, plan: Plan, engine: Engine, tol: float) -> tuple[Greeks, bool]:
    return _finished(problem, *american.on_own_grids(problem, plan, engine, tol)), True


def _american_with_sliver(
    problem: Problem, plan: Plan, engine: Engine, tol: float, deviation: Array
) -> tuple[Greeks, Array]:
    found = sliver.with_sliver(problem, plan, engine, tol, deviation)
    return _finished(problem, *found), within(problem, found.greeks, found.errors, 1)


def _priced(
    problem: Problem, plan: Plan, engine: Engine, tol: float, on_grid: bool, in_spots_only: bool
) -> tuple[Greeks, bool]:
    if on_grid:
        solution, derivatives = read_from_grid(problem, plan, engine, tol)
    else:
        solution = solve_to_tolerance(problem, plan, engine, tol)
        derivatives = from_kinks(problem, solution)
        if not (problem.early or plan.fixed):
            mend_by_second_frame(problem, derivatives, engine, tol)
    small = ((problem.spot < LEAST_SHARE) & (problem.side != 0)).any(axis=1)
    bumped = small | np.isnan(derivatives.first[0]).all(axis=1)
    if bumped.any():
        _merge_bumps(problem, derivatives, np.flatnonzero(bumped), plan, engine, tol)

    greeks, errors = by_identities(problem, derivatives)
    if problem.early and not in_spots_only:
        slopes, their_errors = parameter_bumps(problem, plan, engine, full_rank=on_grid)
        greeks, errors = greeks | slopes, errors | their_errors
    return _finished(problem, solution, greeks, errors, bumped | (problem.early or not on_grid)), True


def _finished(
    problem: Problem, solution: Solution, greeks: Greeks, errors: Greeks, rough: Array | bool = True
) -> Greeks:
    """With what is known exactly, and with the part of each error that no grid shows."""
    if problem.early and "vega" in greeks:
        spread_kinks(problem, greeks)
    hold_to_shape(problem, greeks, errors)
    put_in_exercise(problem, _exercised(problem, solution), greeks, errors)

    floor = np.where(rough, ROUGH_FLOOR, GREEK_FLOOR)
    for name, allowed in allowances(np.where(problem.spot > 0, problem.spot, 1), 1.0, greeks).items():
        unsure = np.isnan(greeks[name]) | bool(solution.plan.fixed)
        errors[name] = np.where(unsure, np.nan, errors[name] + (floor * allowed.T).T)
    if "cega" in errors:
        errors["cega"] *= 1 - np.eye(problem.assets)
    errors = {f"{name}_error": values for name, values in errors.items()}
    return {"price": solution.results[:, 0], "error": solution.error, **greeks, **errors}


def _exercised(problem: Problem, solution: Solution) -> Array:
    """At expiry an American is not counted, as its theta is that of the moment before."""
    alive = (problem.flat.moves()[2] > 0) | (not problem.american)
    slack = 1e-13 * (1 + problem.floor)
    if problem.ridged:
        # On a ridge the grid meets the payoff only to within its error.
        slack = np.fmax(slack, solution.error * np.isnan(payoff_derivatives(problem)[0]).any(axis=1))
    return alive & (problem.floor > 0) & (solution.history[:, -1, 0] <= problem.floor + slack)


def _merge_bumps(
    problem: Problem, derivatives: Derivatives, rows: Array, plan: Plan, engine: Engine, tol: float
) -> None:
    """Each entry of `rows` takes the better of a grid's value and the bumps'.

    A grid divides its error by a small holding. Bumps do not, but can step over what happens at its own scale.
    """
    part, plan = problem.take(rows), plan.take(rows)
    bumped, bumped_errors = np.empty((2, len(rows), derivatives.entries()[0].shape[1] - 1))
    finer = min(tol, (_FOR_BUMPS_WITH_EXERCISE if part.early else _FOR_BUMPS)[part.assets == 3])
    finer_plan = plan if plan.fixed or engine.asset_axes or engine.solver == "csr" else Plan.first(part, False, finer)
    cheap = (affordable_rounds(part, finer_plan) >= LEAST_ROUNDS) & (finer_plan is not plan)
    for some, grids, target in ((np.flatnonzero(cheap), finer_plan, finer), (np.flatnonzero(~cheap), plan, tol)):
        if len(some):
            solution = solve_to_tolerance(part.take(some), grids.take(some), engine, target)
            bumped[some], bumped_errors[some] = spot_bumps(part.take(some), solution.plan, engine)
    results, errors = (entries[rows] for entries in derivatives.entries())
    refuted = np.abs(bumped - results[:, 1:]) > 2 * (errors[:, 1:] + bumped_errors)
    better = ~np.isfinite(results[:, 1:]) | ~(refuted | np.isnan(bumped) | (errors[:, 1:] < bumped_errors))
    results[:, 1:][better], errors[:, 1:][better] = bumped[better], bumped_errors[better]
    for name, merged in vars(Derivatives.from_entries(results, errors, problem.assets)).items():
        getattr(derivatives, name)[:, rows] = merged
