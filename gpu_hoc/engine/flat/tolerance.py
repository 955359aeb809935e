"""The accuracy promise: values at the spot, refined until their error estimate meets the tolerance."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...support.checks import Array
from ..solve import Engine
from .deterministic import deterministic_value
from .frame import records
from .levels import truncation_error
from .plan import Plan
from .problem import Problem
from .refine import AtSpot, ReadOut, Refined, next_is_cheap, refine, solve_once

# A step on a ridge makes passes over the grid that take as long as this many plain steps.
_RIDGE_COST = 3


@dataclass(frozen=True)
class Solution:
    results: Array  # (count, results): the value before any exercise today, then derivatives in x
    error: Array  # all that the value may be off by
    estimates: Array  # of each result's error, from the grids alone
    history: Array  # the results on the last grids alone
    plan: Plan


def solve_to_tolerance(
    problem: Problem,
    plan: Plan,
    engine: Engine,
    tol: float,
    settled: Callable[[Refined, Array], Array] | None = None,
    read_out: ReadOut | None = None,
    slack: float = 1,
) -> Solution:
    """With `settled` the derivatives are read too, and may ask for a few more grids. A fixed grid has no error.

    A `read_out` of the caller's own must start with the value. With `slack`, the value may stop that many times short.
    """
    count, deterministic = len(problem), problem.deterministic
    if plan.fixed:
        results = solve_on(problem, plan, engine, settled is not None)[0]
        return Solution(results, np.full(count, np.nan), 0 * results, results[:, None], plan)
    allowed, truncation, extra = problem.allowed(tol), truncation_error(problem, tol), np.zeros(count, dtype=int)

    def grid_error(refined: Refined) -> Array:
        return np.abs(refined.errors[:, 0]) + plan.sequence.hidden_error(problem, refined.plan.level)

    def enough(refined: Refined, rows: Array) -> Array:
        met = (grid_error(refined) <= slack * np.maximum(allowed - truncation, allowed / 10))[rows]
        extra[rows] += met
        if settled and len(doubtful := np.flatnonzero(met & (extra[rows] <= plan.sequence.extra))):
            doubtful = doubtful[~settled(refined, rows[doubtful])]
            met[doubtful] = ~next_is_cheap(refined.plan, rows[doubtful], engine, _RIDGE_COST if problem.ridged else 1)
        return met

    read_out = read_out or AtSpot(engine, records(problem, plan.frame), settled is not None)
    refined = refine(plan, (~deterministic).nonzero()[0], read_out, enough)
    results, error = refined.results, grid_error(refined) + truncation
    if deterministic.any():
        part = problem.take(deterministic)
        results[deterministic] = refined.errors[deterministic] = 0
        results[deterministic, 0] = refined.history[deterministic, -1, 0] = deterministic_value(part)
        error[deterministic] = truncation_error(part, 0)
    return Solution(results, error, refined.errors, refined.history, refined.plan)


def solve_on(problem: Problem, plan: Plan, engine: Engine, derivatives: bool = False) -> tuple[Array, Array]:
    """The results on the plan's final grids, with no refinement: extrapolated, and on the finest alone."""
    read_out, deterministic = AtSpot(engine, records(problem, plan.frame), derivatives), problem.deterministic
    values = solve_once(plan, np.flatnonzero(~deterministic), read_out, (0,) if plan.fixed else (-1, 0))[0]
    values[deterministic] = 0
    results = values[:, 0] if plan.fixed else plan.sequence.extrapolate(values, plan.level)
    if deterministic.any():
        results[deterministic, 0] = values[deterministic, -1, 0] = deterministic_value(problem.take(deterministic))
    return results, values[:, -1]
