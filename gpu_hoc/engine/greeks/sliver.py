"""The Greeks of an American contract whose covariance is singular, or nearly so.

Gamma along a narrow direction divides the grid's noise by its variance. So that direction is widened to a sliver.
The slopes take the sliver out of the price again, and one coarse march with a thicker one takes it out of the Greeks.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...checks import Array
from ...declarations import LEAST_DEVIATION, Stage
from ..crossing import corners_of, kinks_of
from ..frame import Frame, eigen, records
from ..plan import Plan
from ..problem import Problem
from ..refine import Request, solve_once
from ..slopes import WithSlopes, parts_of
from ..solve import Engine
from ..tolerance import Solution, solve_to_tolerance
from .american import Found, greeks_on_grids, grids_for, in_allowances, refined_with
from .identities import allowances, within

# Over the least deviation across a kink: below the first a direction is narrow, and a sliver is at most the second.
_NARROW, _WIDEST = 0.055, 0.08
# The most that a sliver may move a kink, over that kink's own deviation; and its least, over the widest deviation.
_ACROSS_KINK, _THINNEST = 0.055, 0.005
_TO_CORNER=0.11
# A sliver that changes the Greeks too much is tried again at the next of these shares.
SHARES = (1.0, 0.35)
# The thicker sliver has this many times the variance.
_THICKER = 4.0
# What is taken out of a Greek is off by this share, and by the second for each allowance that any Greek loses.
_DOUBT, _CURVE = 0.03, 0.008
# With less time value than this many times what the sliver adds, the spot may be exercised without it.
_CLEAR = 10.0


@dataclass(frozen=True)
class _WithoutSliver:
    """The same read-out, with the sliver taken out of the value to first order."""

    thick: WithSlopes
    frame: Frame
    added: Array

    @property
    def width(self) -> int:
        return self.thick.width

    def affordable(self, stages: list[Stage]) -> bool:
        return self.thick.affordable(stages)

    def __call__(self, requests: list[Request]) -> list[Array]:
        found = self.thick(requests)
        for values, (rows, _) in zip(found, requests, strict=True):
            values[:, 0] -= _worth(self.frame.take(rows), self.added[rows], values)
        return found


def fits(problem: Problem) -> Array:
    """Whether rounding would spare the thinnest one."""
    least = np.maximum(eigen(problem)[1][:, -1], _sliver(problem, SHARES[0])[0])
    return (_THINNEST * problem.widest >= LEAST_DEVIATION) & (least >= 0.2 * _THINNEST * problem.widest)


def is_needed(problem: Problem, share: float) -> Array:
    narrow = np.maximum(_NARROW * kinks_of(problem).deviation.min(axis=1), _THINNEST * problem.widest)
    return np.asarray(eigen(problem)[1][:, -1] < np.minimum(narrow, 0.8 * _sliver(problem, share)[0]))


def with_sliver(problem: Problem, plan: Plan, engine: Engine, tol: float, share: float) -> tuple[Found, Array]:
    """Also which contracts it serves. Beside a kink, or the exercise boundary, a sliver changes the Greeks too much."""
    deviation, added = _sliver(problem, share)
    further = (_THICKER - 1) * deviation**2 / np.linalg.eigvalsh(added)[:, -1]
    thick, thicker = (
        replace(problem, market=problem.flat.bumped(problem.interest, problem.covariance + each))
        for each in (added, added * (1 + further[:, None, None]))
    )
    grids = grids_for(thick, Plan.first(thick, False, tol), engine, tol)
    read_out = _WithoutSliver(WithSlopes(engine, thick, records(thick, grids.frame)), grids.frame, added)
    solution, greeks, errors = refined_with(read_out, problem, grids, engine, tol)

    frames = grids.frame, grids.frame.following(thicker)
    other = WithSlopes(engine, thicker, records(thicker, frames[1]))
    coarse = solution.history[:, 1:2], solve_once(solution.plan, np.arange(len(problem)), other, (-1,))[0]
    # Theta takes the value, which is already rid of the sliver.
    coarse[1][..., 0] = coarse[0][..., 0]
    before, after = (greeks_on_grids(problem, *pair) for pair in zip(frames, coarse, strict=True))
    bias = {name: ((after[name][0] - before[name][0]).T / further).T for name in greeks}
    doubt = _DOUBT + _CURVE * in_allowances(bias, allowances(problem.spot, 1.0, greeks), *greeks)
    errors = {name: errors[name] + (doubt * np.abs(bias[name]).T).T for name in greeks}
    greeks = {name: greeks[name] - bias[name] for name in greeks}

    worth, worth_after = (_worth(frame, added, found[:, 0]) for frame, found in zip(frames, coarse, strict=True))
    second_order = (worth_after - worth) / (2 * further)
    solution.results[:, 0] += second_order
    solution.error[:] += np.abs(second_order)
    clear = solution.results[:, 0] - problem.excess > _CLEAR * np.abs(worth) + solution.error
    if len(rows := np.flatnonzero(~(clear & (solution.error <= problem.allowed(tol))))):
        _price_without(solution, rows, solve_to_tolerance(problem.take(rows), plan.take(rows), engine, tol))
    return Found(solution, greeks, errors), within(problem, greeks, errors, 1)


def _price_without(solution: Solution, rows: Array, own: Solution) -> None:
    solution.results[rows, 0], solution.error[rows] = own.results[:, 0], own.error
    solution.history[rows, :, 0] = own.history[:, :, 0]


def _sliver(problem: Problem, share: float) -> tuple[Array, Array]:
    """Its deviation, and what it adds to the covariance."""
    (vectors, lengths), kinks = eigen(problem), kinks_of(problem)
    thinnest = _THINNEST * problem.widest
    widest = np.maximum(_WIDEST * kinks.deviation.min(axis=1), thinnest)
    narrow = vectors * (lengths < widest[:, None])[:, None]

    def harmless(kinks, room: Array) -> Array:
        return (room / np.maximum(np.linalg.norm(kinks.gradient @ narrow, axis=-1), 1e-9)).min(axis=1)

    deviation = share * np.clip(harmless(kinks, _ACROSS_KINK * kinks.deviation), thinnest, widest)
    if not problem.payoff.underlying.curved:
        corners = corners_of(problem)
        deviation = np.minimum(deviation, harmless(corners, np.maximum(_TO_CORNER * np.abs(corners.gap), _ACROSS_KINK * corners.deviation)))
    return deviation, vectors * np.maximum(deviation[:, None] ** 2 - lengths**2, 0)[:, None] @ vectors.swapaxes(1, 2)


def _worth(frame: Frame, added: Array, found: Array) -> Array:
    """What a change in the covariance adds to the price, by the slopes on one grid."""
    return np.asarray((frame.slopes_in_covariance(parts_of(found, added.shape[1])[1]) * added).sum(axis=(1, 2)))
