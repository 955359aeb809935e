"""Derivatives in the spots by solving again with bumps, always on the grids of the unbumped contract."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from ....scheme.declarations import LEAST_SHARE, SETTLED_ABSOLUTE, SETTLED_RELATIVE
from ....support.checks import Array
from ...solve import Engine
from ..plan import Plan
from ..problem import Problem
from ..tolerance import solve_on

# The `greeks` audit sets every number here.
# The share of the last grid's correction to a difference that may still be missing from it.
_GRID_ERROR = 0.3
LEAST_ROUNDS = 4  # that an extrapolated difference and its error need
_ROUNDS_WITH_EXERCISE = 6  # a boundary leaves noise in the price that smaller bumps would only magnify
_MOST_LINES = 3e7  # of quadrature, in all rounds
# The first bump is this share of the widest deviation, within the two bounds. The last is at least the fourth figure.
_FIRST_BUMP = 0.25
_LEAST_FIRST_BUMP = 1e-3
_MOST_FIRST_BUMP = 0.08
_LEAST_BUMP = 1e-5
# A kink shows as a second difference that grows by this factor, so many times in a row, while it is not negligible.
_DOUBLING = 1.6
_DOUBLINGS_AT_A_KINK = 3
_NEGLIGIBLE = 1e-4
# Factors on the last change: to judge whether a derivative has settled, and for its error.
_TO_SETTLE = 3
_SAFETY = 2
_UNRESOLVED = 300  # times short of settled, past which a derivative is NaN


def settled_within(derivative: Array) -> Array:
    return SETTLED_RELATIVE * np.abs(derivative) + SETTLED_ABSOLUTE


def affordable_rounds(problem: Problem, plan: Plan) -> Array:
    """Three assets near a singular covariance can take millions of lines a solve."""
    resolution, n = np.array(plan.sequence.resolutions)[plan.level], problem.assets
    per_deviation = resolution[:, None] * np.ceil(1 / (resolution[:, None] * plan.frame.spacing[:, : n - 1]))
    return _MOST_LINES / ((2 * n * n + 1) * (2 * plan.frame.radius[:, None] * per_deviation).prod(axis=1))


def spot_bumps(problem: Problem, plan: Plan, engine: Engine) -> tuple[Array, Array]:
    """The gradient and upper Hessian in the holdings, side by side, and their errors.

    The bump is halved until the extrapolated differences settle. At a kink the second difference
    doubles each time instead, and the derivatives are NaN.
    """
    count, n = len(problem), problem.assets
    # A small holding is bumped by an amount, upwards only, not by a fraction.
    small = (problem.spot < LEAST_SHARE) & (problem.side != 0)
    unit = np.where(small, 1.0, problem.spot)
    step = np.where(
        problem.deterministic,
        _LEAST_FIRST_BUMP,
        np.clip(_FIRST_BUMP * problem.widest, _LEAST_FIRST_BUMP, _MOST_FIRST_BUMP),
    )
    rounds = np.where(
        problem.early & ~problem.deterministic, _ROUNDS_WITH_EXERCISE, np.floor(np.log2(step / _LEAST_BUMP))
    )
    rounds = np.minimum(rounds, np.maximum(affordable_rounds(problem, plan), LEAST_ROUNDS))
    # Shifting the stencil upwards leaves an error of first order, which is extrapolated away first.
    shifted = small.any(axis=1)[:, None]

    degree = np.repeat([1, 2], [n, n * (n + 1) // 2])
    best, error, unsettled_by = np.zeros((count, len(degree))), *np.full((2, count, len(degree)), np.inf)
    raw, once, twice = np.full((3, count, len(degree)), np.nan)
    doubling, going = np.zeros(best.shape, dtype=int), np.arange(count)
    for number in range(1, int(rounds.max()) + 1):
        bump = step[going, None] * unit[going]
        new, finest = _differences(problem.take(going), plan.take(going), engine, bump, small[going])
        new, from_grid = (
            new / step[going, None] ** degree,
            _GRID_ERROR * np.abs(new - finest) / step[going, None] ** degree,
        )
        grows = (np.abs(new) > _DOUBLING * np.abs(raw[going])) & (np.abs(new) * step[going, None] > _NEGLIGIBLE)
        doubling[going] = np.where(grows, doubling[going] + 1, 0)
        new_once = np.where(shifted[going], 2 * new - raw[going], new)
        new_twice = (4 * new_once - once[going]) / 3
        # On a straight piece the plain differences are already exact, and agree first.
        for estimate, change in ((new, new - raw[going]), (new_twice, new_twice - twice[going])):
            miss = _TO_SETTLE * np.abs(change) / settled_within(estimate)
            better = (miss < unsettled_by[going]) | (miss < 1)
            for kept, offered in (
                (best, estimate),
                (unsettled_by, miss),
                (error, _SAFETY * np.abs(change) + from_grid),
            ):
                kept[going] = np.where(better, offered, kept[going])
        raw[going], once[going], twice[going] = new, new_once, new_twice
        step /= 2
        unsettled = (unsettled_by[going] > 1).any(axis=1) | (doubling[going] > 0).any(axis=1)
        going = going[unsettled & (number < rounds[going])]
        if not len(going):
            break
    first, second = np.triu_indices(n)
    kinked = doubling[:, n:][:, first == second] >= _DOUBLINGS_AT_A_KINK
    best[
        (doubling >= _DOUBLINGS_AT_A_KINK)
        | (unsettled_by > _UNRESOLVED)
        | np.hstack([kinked, kinked[:, first] & kinked[:, second]])
    ] = np.nan
    unit = np.where(unit > 0, unit, 1)
    units = np.hstack([unit, unit[:, first] * unit[:, second]])
    return best / units, error / units


def _differences(problem: Problem, plan: Plan, engine: Engine, bump: Array, upwards: Array) -> Array:
    """Central first and second differences, not yet divided by the step: extrapolated, and on the finest grid."""
    count, n = len(problem), problem.assets
    axis = np.eye(n)
    pairs = list(combinations(range(n), 2))
    # Along both diagonals, because a ridge can hide from one of them.
    moves = np.array([*axis, *(axis[i] + side * axis[j] for i, j in pairs for side in (1, -1))])
    moves = np.vstack([moves, -moves, np.zeros(n)])
    rows = np.tile(np.arange(count), len(moves))
    spots = problem.spot + (moves[:, None] + upwards) * bump
    bumped = replace(problem.take(rows), spot=spots.reshape(-1, n))
    values = np.maximum(np.array(solve_on(bumped, plan.take(rows), engine))[..., 0], bumped.floor)
    values = values.reshape(2, -1, count).swapaxes(1, 2)
    up, down = np.split(values[..., :-1], 2, axis=-1)
    curvature = up + down - 2 * values[..., -1:]
    second = curvature[..., :n, None] * axis
    for number, (i, j) in enumerate(pairs):
        second[..., i, j] = (curvature[..., n + 2 * number] - curvature[..., n + 2 * number + 1]) / 4
    return np.concatenate([(up - down)[..., :n] / 2, second[(..., *np.triu_indices(n))]], axis=-1)
