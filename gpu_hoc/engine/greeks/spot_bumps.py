"""Derivatives in the spots by solving again with bumps, always on the grids of the unbumped contract."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from ...checks import Array
from ...declarations import LEAST_SHARE
from ..plan import Plan
from ..problem import Problem
from ..solve import Engine
from ..tolerance import solve_on
from .on_grid import settled_within


def spot_bumps(problem: Problem, plan: Plan, engine: Engine) -> tuple[Array, Array]:
    """The gradient and Hessian in the spots, where the grid does not span them all.

    The bump is halved until the extrapolated differences settle. At a kink the second difference
    doubles each time instead, and the derivatives are NaN.
    """
    count, n = len(problem), problem.assets
    # A small holding is bumped by an amount, upwards only, not by a fraction.
    small = (problem.spot < LEAST_SHARE) & (problem.side != 0)
    unit = np.where(small, 1.0, problem.spot)
    step = np.where(problem.deterministic, 1e-3, np.clip(problem.widest / 4, 1e-3, 0.08))
    # An exercise boundary leaves noise in the price that smaller bumps would only magnify.
    rounds = np.where(problem.early & ~problem.deterministic, 6, np.floor(np.log2(step / 1e-5)))
    # Shifting the stencil upwards leaves an error of first order, which is extrapolated away first.
    shifted = small.any(axis=1)[:, None]

    best, doubt = np.zeros((count, n + n * n)), np.full((count, n + n * n), np.inf)
    raw, once, twice = np.full((3, count, n + n * n), np.nan)
    doubling, going = np.zeros(best.shape, dtype=int), np.arange(count)
    for number in range(1, int(rounds.max()) + 1):
        new = _differences(problem.take(going), plan.take(going), engine, step[going, None] * unit[going], small[going])
        new /= np.repeat(step[going, None] ** [1, 2], [n, n * n], axis=1)
        grows = (np.abs(new) > 1.6 * np.abs(raw[going])) & (np.abs(new) * step[going, None] > 1e-4)
        doubling[going] = np.where(grows, doubling[going] + 1, 0)
        new_once = np.where(shifted[going], 2 * new - raw[going], new)
        new_twice = (4 * new_once - once[going]) / 3
        # On a straight piece the plain differences are already exact, and agree first.
        for estimate, change in ((new, new - raw[going]), (new_twice, new_twice - twice[going])):
            miss = 3 * np.abs(change) / settled_within(estimate)
            better = (miss < doubt[going]) | (miss < 1)
            best[going], doubt[going] = (np.where(better, estimate, best[going]), np.where(better, miss, doubt[going]))
        raw[going], once[going], twice[going] = new, new_once, new_twice
        step /= 2
        unsettled = (doubt[going] > 1).any(axis=1) | (doubling[going] > 0).any(axis=1)
        going = going[unsettled & (number < rounds[going])]
        if not len(going):
            break
    best[(doubling >= 3) | (doubt > 300)] = np.nan
    first, second = best[:, :n], best[:, n:].reshape(count, n, n)
    kinked = np.einsum("nii->ni", doubling[:, n:].reshape(count, n, n)) >= 3
    first[kinked] = second[kinked[:, :, None] & kinked[:, None, :]] = np.nan
    unit = np.where(unit > 0, unit, 1)
    return first / unit, second / (unit[:, :, None] * unit[:, None, :])


def _differences(problem: Problem, plan: Plan, engine: Engine, bump: Array, upwards: Array) -> Array:
    """Central first and second differences, not yet divided by the step: (count, n + n²)."""
    count, n = len(problem), problem.assets
    axis = np.eye(n)
    pairs = list(combinations(range(n), 2))
    # Along both diagonals, because a ridge can hide from one of them.
    moves = np.array([*axis, *(axis[i] + side * axis[j] for i, j in pairs for side in (1, -1))])
    moves = np.vstack([moves, -moves, np.zeros(n)])
    rows = np.tile(np.arange(count), len(moves))
    spots = problem.spot + (moves[:, None] + upwards) * bump
    bumped = replace(problem.take(rows), spot=spots.reshape(-1, n))
    values = np.maximum(solve_on(bumped, plan.take(rows), engine)[:, 0], bumped.floor).reshape(-1, count).T
    up, down = np.split(values[:, :-1], 2, axis=1)
    curvature = up + down - 2 * values[:, -1:]
    second = curvature[:, :n, None] * axis
    for number, (i, j) in enumerate(pairs):
        second[:, i, j] = second[:, j, i] = (curvature[:, n + 2 * number] - curvature[:, n + 2 * number + 1]) / 4
    return np.hstack([(up - down)[:, :n] / 2, second.reshape(count, -1)])
