"""Early exercise: derivatives in the volatilities, correlations and rate, by solving again with bumps."""

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ...batch import split_by
from ...checks import Array
from .. import schedule
from ..frame import records
from ..problem import Problem
from ..solve import Engine
from ..tolerance import Solution, solve_on

# All of an American contract's bumps may cost as much as this many marches on the price's finest grid.
_BUDGET = 4


class _Rule(NamedTuple):
    """A slope is the sum of `weights` times the changes at `multiples` of a bump, over the bump."""

    multiples: tuple[int, ...]
    weights: tuple[float, ...]
    deviation: float  # the bump, over the widest deviation
    pair: float  # over the least variance at full rank, and otherwise over the greatest
    interest: float  # over the widest deviation


_TINY = _Rule((1,), (1,), 1e-5, 1e-4, 1e-5)
# A bump may open a direction that the grid lacks, and must span many nodes.
_SINGULAR = _Rule((1, 2), (2, -0.5), 1e-3, 7e-4, 1e-5)
# The price on a grid jumps a little whenever a ridge passes a node, so a bump must span many such jumps.
_RIDGED = _Rule((1, -1), (0.5, -0.5), 1e-2, 3e-2, 1e-2)


def parameter_bumps(
    problem: Problem, correlation: Array, solution: Solution, engine: Engine, full_rank: bool
) -> tuple[Array, Array, Array]:
    """Derivatives in each deviation (count, n), each pair's covariance (count, n, n), and the interest."""
    count, n, axis = len(problem), problem.assets, np.eye(problem.assets)
    rule = _SINGULAR if not full_rank else _RIDGED if problem.ridged else _TINY
    first, second = np.triu_indices(n, 1)
    together, apart = (v[:, :, None] * v[:, None] for v in (axis[first] + axis[second], axis[first] - axis[second]))
    # Without volatility all but the last derivative are zero, or count for nothing.
    widest = problem.widest * ~problem.deterministic
    if full_rank:
        directions, variance = (together - apart) / 2, np.linalg.eigvalsh(problem.covariance)[:, 0]
    else:
        # Adding v vᵀ keeps a covariance valid at any correlation.
        directions, variance = np.concatenate([together, apart]), widest**2

    # One row for each deviation, each direction, and the interest.
    sizes = np.array(
        [rule.deviation * widest] * n
        + [rule.pair * variance] * len(directions)
        + [np.maximum(rule.interest * widest, 1e-7)]
    )
    bumps = np.multiply.outer(rule.multiples, sizes)
    deviation = problem.deviation + bumps[:, :n, :, None] * axis[:, None]
    covariance = np.tile(problem.covariance, (*bumps.shape[:2], 1, 1, 1))
    covariance[:, :n] = correlation * deviation[..., None] * deviation[..., None, :]
    covariance[:, n:-1] += bumps[:, n:-1, :, None, None] * directions[:, None]
    interest = np.tile(problem.interest, (*bumps.shape[:2], 1))
    interest[:, -1] += bumps[:, -1]

    rows = np.tile(np.arange(count), bumps.size // count)
    bumped = problem.take(rows)
    bumped = replace(bumped, market=bumped.market.bumped(interest.ravel(), covariance.reshape(-1, n, n)))
    plan = solution.plan.take(rows)
    plan = replace(plan, frame=plan.frame.following(bumped))
    if problem.american and full_rank and not plan.fixed:
        contracts = records(bumped, plan.frame)
        changes = _fitted(problem, contracts.reshape(-1, count, contracts.shape[1]), solution, engine, rule is _TINY)
    else:
        changes = solve_on(bumped, plan, engine)[:, 0] - solution.results[rows, 0]
    slopes = np.where(sizes > 0, np.einsum("m,mbc->bc", rule.weights, changes.reshape(bumps.shape)) / sizes, 0)

    pairs = slopes[n:-1] if full_rank else np.subtract(*np.split(slopes[n:-1], 2)) / 2
    by_pair = np.zeros((count, n, n))
    by_pair[:, first, second] = by_pair[:, second, first] = pairs.T
    return slopes[:n].T, by_pair, slopes[-1]


def _fitted(problem: Problem, bumped: Array, solution: Solution, engine: Engine, one_sided: bool) -> Array:
    """What each of the records bumped[bumps, count] changes in an American price, fitted over three grids.

    The unbumped price cancels from a central difference, so only `one_sided` bumps have it solved again.
    """
    plan, changes = solution.plan, np.zeros(bumped.shape[:2])
    with_base = np.vstack([bumped, records(problem, plan.frame)[None]])
    # Slopes need none of the further grids that gamma may have taken.
    groups = (g[rows] for g in plan.groups(np.arange(len(problem))) for rows in split_by(solution.price_level[g]))
    for members in groups:
        one = members[0]
        finest = plan.sequence.resolutions[solution.price_level[one]]
        # The price's own finest march can serve as the unbumped one, unless it is too costly to follow.
        shares_finest = len(bumped) <= _BUDGET and not plan.margin[one] and solution.price_level[one] == plan.level[one]
        marches = len(bumped) + (one_sided and not shares_finest)
        top = min(finest, math.floor(finest * (_BUDGET / marches) ** (1 / (problem.assets + 2))))
        for level, weight in _fit(top):
            stages = schedule.adaptive(plan.timeline, level, float(plan.frame.radius[one]), int(plan.refinements[one]))
            if not engine.affords(stages):
                changes[:, members] = np.nan
                continue
            again = one_sided and not (shares_finest and level == finest)
            contracts = (with_base if again else bumped)[:, members]
            values = engine.at_spot(np.concatenate(contracts), stages, False).reshape(contracts.shape[:2])
            changes[:, members] += weight * (
                values[:-1] - values[-1] if again else values - solution.history[members, -1, 0]
            )
    return changes


@cache
def _fit(top: int) -> tuple[tuple[int, float], ...]:
    """Levels up to `top`, and the weights that take a + b h² through them to h = 0.

    A slope carries the grid's noise at the exercise boundary, which falls about as h^2.5. Extrapolating from
    neighbouring grids would magnify it, so these lie far apart, and each counts as its noise deserves.
    """
    levels = np.unique([max(math.ceil(top / 3), 4), max(math.ceil(top / 2), 4), top])
    trust = levels**2.5
    weights = np.linalg.pinv(np.c_[trust, trust / levels**2])[0] * trust
    return tuple(zip(levels.tolist(), weights.tolist(), strict=True))
