"""The Greeks of an American contract whose covariance is singular, or nearly so.

Gamma along a narrow direction divides the grid's noise by its variance. So that direction is widened to a sliver.
The slopes take the sliver out of the price again, and one coarse march with a thicker one takes it out of the Greeks.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ....scheme.declarations import LEAST_DEVIATION, Stage
from ....support.checks import Array
from ...greeks import allowances
from ...solve import Engine
from ..crossing import Kinks, corners_of, kinks_of
from ..frame import Frame, eigen, records
from ..plan import Plan
from ..problem import Problem
from ..refine import Request, solve_once
from ..slopes import WithSlopes, parts_of
from .american import Found, greeks_on_grids, grids_for, in_allowances, keep_the_promise, refined_with

# The `greeks` audit sets every number here.
_NARROW = 0.055  # a direction is, below this share of the least deviation across a kink
_WIDEST = 0.12  # a sliver, in the same unit
_ACROSS_KINK = 0.055  # the most that a sliver may move a kink, over that kink's own deviation
_TO_CORNER = 0.11  # and a corner, over its distance
_THINNEST = 0.005  # a sliver's least for the sake of a kink, over the widest deviation
_THINNEST_AT_CORNER = 0.001
# A sliver that changes the Greeks too much is tried again at the next of these shares.
_SHARES = (1.0, 0.35)
_WORTH_ADDING = 0.8  # it is, while the direction's own deviation is below this share of it
_THICKER = 4.0  # the thicker sliver's variance, over the first's
_NARROWER = 0.5  # its domain, in deviations
_CORRECTION_ERROR = 0.03  # the share by which what is taken out of a Greek is off
_ERROR_AN_ALLOWANCE = 0.008  # added to that share for each allowance that any Greek loses
# With less time value than this many times what the sliver adds, the spot may be exercised without it.
_CLEAR = 10.0


class Slivers(NamedTuple):
    to_try: list[Array]  # deviations, in turn; 0 for a contract that has no use for one
    needless: Array  # where the covariance is about as wide as the last of them


@dataclass(frozen=True)
class _WithoutSliver:
    """The same read-out, with the sliver taken out of the value to first order."""

    thick: WithSlopes
    moves: Array  # of the loadings, as the sliver is added

    @property
    def width(self) -> int:
        return self.thick.width

    def affordable(self, stages: list[Stage]) -> bool:
        return self.thick.affordable(stages)

    def __call__(self, requests: list[Request]) -> list[Array]:
        found = self.thick(requests)
        for values, (rows, _) in zip(found, requests, strict=True):
            values[:, 0] -= _worth(self.moves[rows], values)
        return found


def slivers_for(problem: Problem) -> Slivers:
    (vectors, lengths), kinks = eigen(problem), kinks_of(problem)
    thinnest, across_kinks, own = _THINNEST * problem.widest, kinks.deviation.min(axis=1), lengths[:, -1]
    spared_by_rounding = thinnest >= LEAST_DEVIATION
    narrow = spared_by_rounding & (own < np.maximum(_NARROW * across_kinks, thinnest))
    if not narrow.any():
        return Slivers([], spared_by_rounding)
    widest = np.maximum(_WIDEST * across_kinks, thinnest)
    directions = vectors * (lengths < widest[:, None])[:, None]

    def harmless(to: Kinks, least_room: Array | float = 0) -> Array:
        room = np.maximum(_ACROSS_KINK * to.deviation, least_room)
        return np.asarray(room / np.maximum(np.linalg.norm(to.gradient @ directions, axis=-1), 1e-9)).min(axis=1)

    deviation = np.clip(harmless(kinks), thinnest, widest)
    if not problem.payoff.underlying.curved:
        # Two slivers that both reach past a corner would agree, on a gamma between those of its two sides.
        corners = corners_of(problem)
        deviation = np.minimum(deviation, harmless(corners, _TO_CORNER * np.abs(corners.gap)))
    fits = spared_by_rounding & (np.maximum(own, deviation) >= _THINNEST_AT_CORNER * problem.widest)
    to_try = [share * deviation * (fits & narrow & (own < _WORTH_ADDING * share * deviation)) for share in _SHARES]
    return Slivers(to_try, fits & (to_try[-1] == 0))


def with_sliver(problem: Problem, plan: Plan, engine: Engine, tol: float, deviation: Array) -> Found:
    """Its errors may be large. Beside a kink, or the exercise boundary, a sliver changes the Greeks too much."""
    vectors, lengths = eigen(problem)
    variances = np.maximum(deviation[:, None] ** 2 - lengths**2, 0)
    added, further = (
        vectors * variances[:, None] @ vectors.swapaxes(1, 2),
        (_THICKER - 1) * deviation**2 / variances[:, -1],
    )
    thick, thicker = (
        replace(problem, market=problem.flat.bumped(problem.interest, problem.covariance + each))
        for each in (added, added * (1 + further[:, None, None]))
    )
    grids = grids_for(thick, Plan.first(thick, False, tol), engine, tol)
    frames = grids.frame, grids.frame.following(thicker)
    moves = [_moves(frame, added) for frame in frames]
    read_out = _WithoutSliver(WithSlopes(engine, thick, records(thick, grids.frame)), moves[0])
    solution, greeks, errors = refined_with(read_out, problem, grids, engine, tol)

    other = WithSlopes(engine, thicker, records(thicker, frames[1]))
    narrower = replace(solution.plan, margin=np.maximum(solution.plan.margin - _NARROWER, 0))
    coarse = solution.history[:, 1:2], solve_once(narrower, np.arange(len(problem)), other, (-1,))[0]
    # Theta takes the value, which is already rid of the sliver.
    coarse[1][..., 0] = coarse[0][..., 0]
    before, after = (greeks_on_grids(problem, *pair) for pair in zip(frames, coarse, strict=True))
    bias = {name: ((after[name][0] - before[name][0]).T / further).T for name in greeks}
    doubt = _CORRECTION_ERROR + _ERROR_AN_ALLOWANCE * in_allowances(
        bias, allowances(problem.spot, 1.0, greeks), *greeks
    )
    errors = {name: errors[name] + (doubt * np.abs(bias[name]).T).T for name in greeks}
    greeks = {name: greeks[name] - bias[name] for name in greeks}

    worth, worth_after = (_worth(each, found[:, 0]) for each, found in zip(moves, coarse, strict=True))
    second_order = (worth_after - worth) / (2 * further)
    solution.results[:, 0] += second_order
    solution.error[:] += np.abs(second_order)
    clear = solution.results[:, 0] - problem.excess > _CLEAR * np.abs(worth) + solution.error
    keep_the_promise(solution, problem, plan, engine, tol, trusted=clear)
    return Found(solution, greeks, errors)


def _moves(frame: Frame, added: Array) -> Array:
    """How the loadings follow a change in the covariance, to first order."""
    n = added.shape[1]
    each_loading = frame.slopes_in_covariance(np.eye(n * n).reshape(-1, 1, n, n))
    return np.asarray((each_loading * added).sum(axis=(2, 3)).T.reshape(added.shape))


def _worth(moves: Array, found: Array) -> Array:
    """What those moves add to the price, by the slopes on one grid."""
    return np.asarray((parts_of(found, moves.shape[1])[1] * moves).sum(axis=(1, 2)))
