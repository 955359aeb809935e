"""All the Greeks of an American contract without a ridge, from the marches that give its price.

Each grid gives its own Greeks, which are then extrapolated and refined as a price is.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...checks import Array
from ...declarations import GRIDS, LEAST_SHARE
from ..frame import Frame, records, truncation_budget, turned_for_the_spot
from ..levels import LOOSEST
from ..plan import Plan
from ..problem import Problem
from ..refine import ReadOut, Refined
from ..slopes import WithSlopes, parts_of
from ..solve import Engine
from ..tolerance import Solution, solve_to_tolerance
from .identities import Derivatives, Greeks, allowances, by_quotes, from_the_equation, split, within
from .on_grid import astride_boundary, for_derivatives, shows_on_a_grid


class _Kin(NamedTuple):
    """Greeks that share their noise, and how they are estimated. The shares are fitted to random contracts."""

    names: tuple[str, ...]
    taken: float  # the share of Richardson's correction that is made
    # The error is these shares of the change in the extrapolated value, and of that correction.
    change: float
    correction: float


# Noise in delta and gamma falls much faster than h³, so for them the coarsest of three grids counts for little.
_IN_SPOTS = (_Kin(("delta",), 0.7, 0.15, 0.8), _Kin(("gamma", "theta"), 0.7, 0.15, 0.8))
# By the number of assets: the more nodes lie on the boundary, the better they average its noise.
_SLOPES = [_Kin(("vega", "cega", "rho"), 1.0, *shares) for shares in ((0.8, 0.5), (0.6, 0.4), (0.6, 0.3))]
# In case an error is small by chance, it is at least this share of the largest among its kin, in allowances.
_OF_KIN = 0.7
# On two assets a coarser grid would seldom be one of the last three.
_FIRST_OF_TWO = 3
# On one asset the slopes' noise grows with the carry, and past this much of it coarser grids agree too often by chance.
_MUCH_CARRY, _FIRST_OF_ONE = 0.3, 8
# Refinement goes on until each error is within this share of its allowance.
_TARGET = 0.9


class Found(NamedTuple):
    solution: Solution
    greeks: Greeks
    errors: Greeks


def takes(problem: Problem, plan: Plan, engine: Engine) -> Array:
    if not problem.american or problem.ridged or problem.events or plan.fixed or engine.asset_axes:
        return np.zeros(len(problem), dtype=bool)
    held = ((problem.spot >= LEAST_SHARE) | (problem.side == 0)).all(axis=1)
    return np.asarray(held & shows_on_a_grid(problem))


def on_own_grids(problem: Problem, plan: Plan, engine: Engine, tol: float) -> Found:
    plan = grids_for(problem, plan, engine, tol)
    return refined_with(WithSlopes(engine, problem, records(problem, plan.frame)), problem, plan, engine, tol)


def grids_for(problem: Problem, plan: Plan, engine: Engine, tol: float) -> Plan:
    if problem.assets == 2 and problem.payoff.underlying.curved:
        budget = truncation_budget(min(tol, LOOSEST))
        plan = replace(plan, frame=turned_for_the_spot(problem, plan.frame, budget))
    plan = for_derivatives(problem, plan, engine, tol)
    least = (_FIRST_OF_ONE * (problem.carry > _MUCH_CARRY), _FIRST_OF_TWO, 0)[problem.assets - 1]
    return replace(plan, level=np.maximum(plan.level, plan.sequence.level_of(np.array(least))))


def refined_with(read_out: ReadOut, problem: Problem, plan: Plan, engine: Engine, tol: float) -> Found:
    """The grids may have a sliver more variance than the problem."""
    latest: list[Any] = []  # the levels, Greeks and errors of the rows last asked about, which are often the answer

    def settled(refined: Refined, rows: Array) -> Array:
        part, grids = problem.take(rows), refined.plan.take(rows)
        latest[:] = grids.level, *_estimated(part, grids, refined.history[rows])
        return within(part, latest[1], latest[2], _TARGET)

    solution = solve_to_tolerance(problem, plan, engine, tol, settled, read_out)
    if latest and np.array_equal(latest[0], solution.plan.level):
        return Found(solution, *latest[1:])
    return Found(solution, *_estimated(problem, solution.plan, solution.history))


def _estimated(problem: Problem, plan: Plan, history: Array) -> tuple[Greeks, Greeks]:
    """The Greeks and their errors, from the results on the last three grids."""
    on_grids, weights = greeks_on_grids(problem, plan.frame, history), plan.sequence.weights
    best, earlier, finest = weights[plan.level, 0], np.roll(weights[plan.level - 1, 0], -1, axis=1), np.eye(GRIDS)[-1]
    regular, greeks, errors = ~astride_boundary(history, problem.assets)[:, None], Greeks(), Greeks()
    for kin in (*_IN_SPOTS, _SLOPES[problem.assets - 1]):
        value = finest + kin.taken * regular * (best - finest)
        mixes = np.stack([value, kin.change * (best - earlier), kin.correction * (best - finest)])
        mixed = {name: np.einsum("mng,gn...->mn...", mixes, on_grids[name]) for name in kin.names}
        found, doubts = split(mixed)
        allowed = allowances(np.where(problem.spot > 0, problem.spot, 1), 1.0, found)
        least = _OF_KIN * in_allowances(doubts, allowed, *kin.names)
        greeks |= found
        errors |= {name: np.maximum(doubts[name], (least * allowed[name].T).T) for name in kin.names}
    return greeks, errors


def in_allowances(amounts: Greeks, allowed: Greeks, *names: str) -> Array:
    """The largest for each contract."""
    shares = [np.abs(amounts[name] / allowed[name]).reshape(len(allowed[name]), -1) for name in names]
    return np.hstack(shares).max(axis=1)


def greeks_on_grids(problem: Problem, frame: Frame, history: Array) -> Greeks:
    """With the grids on axis 0."""
    in_x, by_loadings, by_interest = parts_of(history.swapaxes(0, 1), problem.assets)
    by_covariance = frame.slopes_in_covariance(by_loadings)
    by_deviation = 2 * (by_covariance * problem.flat.correlation * problem.deviation[:, None]).sum(axis=-1)
    greeks = from_the_equation(problem, Derivatives.from_stack(problem, frame.loadings, in_x))
    return greeks | by_quotes(problem, by_deviation, 2 * by_covariance, by_interest)
