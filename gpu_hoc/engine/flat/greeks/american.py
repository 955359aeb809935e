"""All the Greeks of an American contract without a ridge, from the marches that give its price.

Each grid gives its own Greeks, which are then extrapolated and refined as a price is.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ....scheme.declarations import GRIDS, LEAST_SHARE
from ....support.checks import Array
from ...greeks import Greeks, allowances
from ...solve import Engine
from ..crossing import kinks_of, normal_at_spot
from ..frame import Frame, eigen, records, truncation_budget, turned_to
from ..levels import LOOSEST, SOFT
from ..plan import Plan
from ..problem import Problem
from ..refine import ReadOut, Refined
from ..slopes import WithSlopes, parts_of
from ..tolerance import Solution, solve_to_tolerance
from .identities import Derivatives, by_quotes, from_the_equation, split, within
from .on_grid import astride_boundary, for_derivatives, shows_on_a_grid


class _Shares(NamedTuple):
    """How Greeks that share their noise are estimated."""

    taken: float  # the share of Richardson's correction that is made
    change: float  # the share of the change in the extrapolated value that is counted as error
    correction: float  # and that of Richardson's correction


# The `greeks` audit sets every number here.
# The Greeks that share their noise, and their sort: those in the spots, or the slopes.
_FAMILIES = {("delta",): 0, ("gamma", "theta"): 0, ("vega", "cega", "rho"): 1}
# For each sort, by the number of assets. Noise in delta and gamma falls much faster than h³, so for them
# the coarsest of three grids counts for little.
_BY_ASSETS = (
    (_Shares(taken=0.7, change=0.15, correction=0.8), _Shares(taken=1, change=0.8, correction=0.5)),
    (_Shares(taken=0.85, change=0.08, correction=0.4), _Shares(taken=1, change=0.4, correction=0.25)),
    (_Shares(taken=0.85, change=0.15, correction=0.7), _Shares(taken=1, change=0.8, correction=0.14)),
)
# With a narrow direction, a max or min has corners that are smaller than a cell, and its order is not steady.
_CORNERED = (_Shares(taken=0.7, change=0.6, correction=0.7), _Shares(taken=1, change=1.0, correction=0.5))
# In case an error is small by chance, it is at least this share of the largest in its family, in allowances.
_OF_FAMILY = 0.7
# On one asset the slopes' noise grows with the carry, and past this much of it coarser grids agree too often by chance.
_MUCH_CARRY = 0.3
_FIRST_OF_ONE = 8  # the least resolution there
# Refinement goes on until each error is within this share of its allowance.
_TARGET = 0.9
# And until the price is within this many tolerances, so that a tighter one still gives better Greeks.
_SLACK = 3.0
# Where a direction has less than this share of the deviation across any kink, every boundary runs nearly along it.
_NARROW = 0.3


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
    grids = grids_for(problem, plan, engine, tol)
    found = refined_with(WithSlopes(engine, problem, records(problem, grids.frame)), problem, grids, engine, tol)
    if problem.assets > 1:
        keep_the_promise(found.solution, problem, plan, engine, tol)
    return found


def keep_the_promise(
    solution: Solution, problem: Problem, plan: Plan, engine: Engine, tol: float, trusted: Array | bool = True
) -> None:
    """Where the Greeks' grids fall short for the price, it takes its own, which cost less than one more of theirs."""
    if len(rows := np.flatnonzero(~(trusted & (solution.error <= problem.allowed(tol))))):
        part = problem.take(rows)
        own = solve_to_tolerance(part, plan.take(rows).for_the_spot(part, tol), engine, tol)
        solution.results[rows, 0], solution.error[rows] = own.results[:, 0], own.error
        solution.history[rows, :, 0] = own.history[:, :, 0]


def grids_for(problem: Problem, plan: Plan, engine: Engine, tol: float) -> Plan:
    if problem.assets == 2:
        budget = truncation_budget(min(tol, LOOSEST))
        plan = replace(plan, frame=turned_to(problem, plan.frame, _boundary_normal(problem, plan.frame), budget))
    plan = for_derivatives(problem, plan, engine, tol)
    sequence, least = SOFT.get(problem.assets, plan.sequence), np.array(plan.sequence.resolutions)[plan.level]
    if problem.assets == 1:
        least = np.maximum(least, _FIRST_OF_ONE * (problem.carry > _MUCH_CARRY))
    return replace(plan, sequence=sequence, level=sequence.level_of(least))


def _is_narrow(problem: Problem) -> Array:
    return np.asarray(eigen(problem)[1][:, -1] < _NARROW * kinks_of(problem).deviation.min(axis=1))


def _boundary_normal(problem: Problem, frame: Frame) -> Array:
    """Roughly, in x: (axes, count). Zero for a max or min whose two boundaries face different ways."""
    at_spot = normal_at_spot(problem, frame.loadings.transpose(1, 2, 0)) * problem.payoff.underlying.curved
    return np.where(_is_narrow(problem), np.linalg.svd(frame.loadings)[2][:, 0].T, at_spot)


def refined_with(read_out: ReadOut, problem: Problem, plan: Plan, engine: Engine, tol: float) -> Found:
    """The grids may have a sliver more variance than the problem."""
    shares = np.tile(_BY_ASSETS[problem.assets - 1], (len(problem), 1, 1))
    if not problem.payoff.underlying.curved:
        shares[_is_narrow(problem)] = _CORNERED
    latest: list[Any] = []  # the levels, Greeks and errors of the rows last asked about, which are often the answer

    def settled(refined: Refined, rows: Array) -> Array:
        part, grids = problem.take(rows), refined.plan.take(rows)
        latest[:] = grids.level, *_estimated(part, grids, refined.history[rows], shares[rows])
        return within(part, latest[1], latest[2], _TARGET)

    solution = solve_to_tolerance(problem, plan, engine, tol, settled, read_out, _SLACK if problem.assets > 1 else 1)
    if latest and np.array_equal(latest[0], solution.plan.level):
        return Found(solution, *latest[1:])
    return Found(solution, *_estimated(problem, solution.plan, solution.history, shares))


def _estimated(problem: Problem, plan: Plan, history: Array, shares: Array) -> tuple[Greeks, Greeks]:
    """The Greeks and their errors, from the results on the last three grids."""
    on_grids, weights = greeks_on_grids(problem, plan.frame, history), plan.sequence.weights
    best, earlier, finest = weights[plan.level, 0], np.roll(weights[plan.level - 1, 0], -1, axis=1), np.eye(GRIDS)[-1]
    regular = ~astride_boundary(history, problem.assets)[:, None]
    mixes = shares.T[..., None] * np.stack([regular * (best - finest), best - earlier, best - finest])[:, None]
    mixes[0] += finest
    greeks, doubts = split(
        {
            name: np.einsum("mng,gn...->mn...", mixes[:, sort], on_grids[name])
            for family, sort in _FAMILIES.items()
            for name in family
        }
    )
    allowed, errors = allowances(np.where(problem.spot > 0, problem.spot, 1), 1.0, greeks), Greeks()
    for family in _FAMILIES:
        least = _OF_FAMILY * in_allowances(doubts, allowed, *family)
        errors |= {name: np.maximum(doubts[name], (least * allowed[name].T).T) for name in family}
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
