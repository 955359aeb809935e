"""Early exercise: vega, cega and rho, by solving again with bumps.

Each grid gives its own slopes, which are then extrapolated and refined as a price is.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ....backends.tasks import Marches
from ....scheme.declarations import EXTRA_GRIDS, GREEK_TARGET, GRIDS, Stage
from ....support.checks import Array
from ...greeks import Greeks, by_name
from ...solve import Engine
from ..deterministic import deterministic_value
from ..frame import records
from ..plan import Plan
from ..problem import Problem
from ..refine import Refined, Request, next_is_cheap, refine, solve_once
from ..slopes import interest_bump
from .identities import by_quotes, split, within


class _Rule(NamedTuple):
    """A slope is the sum of `weights` times the values at `multiples` of a bump, over the bump."""

    multiples: tuple[int, ...]
    weights: tuple[float, ...]
    deviation: float  # the bump, over the widest deviation
    pair: float  # over the least variance at full rank, and otherwise over the greatest
    safety: float = 1  # on the estimated error, for noise that the grids share
    bend: tuple[float, ...] = ()  # weights for the correction that a second multiple makes to the slope


# The `greeks` audit sets every number here.
_TINY = _Rule((1,), (1,), deviation=1e-5, pair=1e-4)
# A bump may open a direction that the grid lacks, and must span many nodes.
_SINGULAR = _Rule((1, 2), (2, -0.5), deviation=1e-3, pair=7e-4, bend=(1, -0.5))
# Such a correction is off by this many times its own share of the slope, and at most by the whole of itself.
_BEND_ERROR = 16.0
# The price on a grid jumps a little whenever a lifted ridge, or the place where three meet, passes a node. So a bump
# must span many such jumps. One ridge that is restored leaves none, but its coarsest grid is of no use.
_ONE_RIDGE = _TINY._replace(safety=1.5)
_RIDGED = _Rule((1, -1), (0.5, -0.5), deviation=1e-2, pair=3e-2, safety=2)


@dataclass(frozen=True)
class _Slopes:
    engine: Engine
    contracts: Array  # (solves, count, periods)
    weights: Array  # (solves, count, slopes)

    @property
    def width(self) -> int:
        return self.weights.shape[2]

    def affordable(self, stages: list[Stage]) -> bool:
        return self.engine.affords(stages)

    def __call__(self, requests: list[Request]) -> list[Array]:
        groups = [
            Marches(self.contracts.take(rows, axis=1).reshape(-1, self.contracts.shape[2]), stages)
            for rows, stages in requests
        ]
        found = zip(self.engine.at_spots(groups, False), requests, strict=True)
        return [self.of(values.reshape(-1, len(rows)), rows) for values, (rows, _) in found]

    def of(self, values: Array, members: Array) -> Array:
        return np.einsum("sc,scw->cw", values - values[0], self.weights[:, members])


def parameter_bumps(problem: Problem, plan: Plan, engine: Engine, full_rank: bool) -> tuple[Greeks, Greeks]:
    """The Greeks and their errors. `plan` has the coarsest grids to use."""
    count, everyone = len(problem), np.arange(len(problem))
    rule = _SINGULAR if not full_rank else _RIDGED if problem.ridged else _TINY
    if rule is _RIDGED and problem.assets == 2 and not (engine.asset_axes or plan.fixed):
        rule, plan = _ONE_RIDGE, replace(plan, level=np.maximum(plan.level, 1))
    bumped, weights = _bumped(problem, rule)
    frame = plan.frame.take(np.tile(everyone, len(weights))).following(bumped)
    read_out = _Slopes(engine, records(bumped, frame).reshape(len(weights), count, -1), weights)

    def greeks(rows: Array, slopes: Array, errors: Array) -> tuple[Greeks, Greeks]:
        (slope, bend), error = np.hsplit(slopes[rows], 2), np.hsplit(errors[rows], 2)[0]
        by_bend = bend * np.fmin(_BEND_ERROR * np.abs(bend / slope), 1)
        modes = by_name(np.stack([slope, rule.safety * error, by_bend]), problem.assets)
        return split(by_quotes(problem.take(rows), modes["vega"], modes["cega"], modes["rho"]))

    def enough(refined: Refined, rows: Array) -> Array:
        spent = refined.plan.level[rows] >= plan.level[rows] + GRIDS - 1 + EXTRA_GRIDS
        done = spent | within(problem.take(rows), *greeks(rows, refined.results, refined.errors), GREEK_TARGET)
        done[~done] = ~next_is_cheap(refined.plan, rows[~done], engine, len(weights))
        return done

    random, still = np.flatnonzero(~problem.deterministic), np.flatnonzero(problem.deterministic)
    if plan.fixed:
        slopes, errors = solve_once(plan, random, read_out)[0][:, 0], np.zeros((count, read_out.width))
    else:
        refined = refine(plan, random, read_out, enough)
        slopes, errors = refined.results, refined.errors
    if len(still):
        rows = (count * np.arange(len(weights))[:, None] + still).ravel()
        slopes[still], errors[still] = (
            read_out.of(deterministic_value(bumped.take(rows)).reshape(-1, len(still)), still),
            0,
        )
    return greeks(everyone, slopes, errors)


def _bumped(problem: Problem, rule: _Rule) -> tuple[Problem, Array]:
    """The contracts to solve, one bump after another, and what each value weighs in each slope.

    The slopes are in each deviation, each pair's covariance, and the interest. Then come the bends in each.
    """
    count, n, axis = len(problem), problem.assets, np.eye(problem.assets)
    first, second = np.triu_indices(n, 1)
    together, apart = (v[:, :, None] * v[:, None] for v in (axis[first] + axis[second], axis[first] - axis[second]))
    # Without volatility all but the last derivative are zero, or count for nothing.
    widest, pairs = problem.widest * ~problem.deterministic, np.eye(len(first))
    if rule is not _SINGULAR:
        directions, variance = (together - apart) / 2, np.linalg.eigvalsh(problem.covariance)[:, 0]
    else:
        # Adding v vᵀ keeps a covariance valid at any correlation.
        directions, variance, pairs = np.concatenate([together, apart]), widest**2, np.vstack([pairs, -pairs]) / 2
    to_slopes = np.zeros((n + len(directions), n + len(first) + 1))
    to_slopes[:n, :n], to_slopes[n:, n:-1] = axis, pairs

    sizes = np.array([rule.deviation * widest] * n + [rule.pair * variance] * len(directions))
    bumps = np.multiply.outer(rule.multiples, sizes)
    deviation = problem.deviation + bumps[:, :n, :, None] * axis[:, None]
    covariance = np.tile(problem.covariance, (*bumps.shape[:2], 1, 1, 1))
    covariance[:, :n] = problem.flat.correlation * deviation[..., None] * deviation[..., None, :]
    covariance[:, n:] += bumps[:, n:, :, None, None] * directions[:, None]
    per_bump = np.where(sizes > 0, 1 / sizes, 0)[..., None] * to_slopes[:, None]
    weights = np.block(
        [np.multiply.outer(each, per_bump) for each in (rule.weights, rule.bend or 0 * np.array(rule.weights))]
    )

    # The unbumped contract comes first, and the bump of the interest last. Values count from the first.
    covariance = np.concatenate([problem.covariance, covariance.reshape(-1, n, n), problem.covariance])
    weights = np.pad(weights.reshape(-1, count, weights.shape[-1]), ((1, 1), (0, 0), (0, 0)))
    interest, bump = np.tile(problem.interest, len(weights)), interest_bump(problem)
    interest[-count:] += bump
    weights[-1, :, n + len(first)] = 1 / bump
    bumped = problem.take(np.tile(np.arange(count), len(weights)))
    return replace(bumped, market=bumped.flat.bumped(interest, covariance)), weights
