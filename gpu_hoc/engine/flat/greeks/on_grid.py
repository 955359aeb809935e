"""Delta and gamma from differences on a contract's own grid."""

from dataclasses import replace
from functools import partial

import numpy as np

from ....backends.tasks import results
from ....scheme.declarations import GREEK_MARGIN, GREEK_TARGET, LEAST_DEVIATION, LEAST_RATIO
from ....support.checks import Array
from ...solve import Engine
from ..crossing import kinks_of
from ..frame import Frame, records
from ..levels import local_refinements
from ..plan import Plan
from ..problem import Problem
from ..refine import AtSpot, Refined, solve_once
from ..tolerance import Solution, solve_to_tolerance
from .identities import Derivatives, by_identities, within

# The `greeks` audit sets every number here.
# A kink this many deviations from the forward leaves little gamma, so only the absolute part of the allowance is left.
_OUTLYING = 2.0
# What a kink costs gamma, in tenths of an allowance, over exp(-radius² / 2) × widest / narrowest².
_ONE_KINK = 500.0
_SEVERAL_KINKS = 2500.0
_KINK_AT_EDGE = 50_000.0
_PAST_THE_EDGE = 4  # in deviations, within which a kink counts as at the edge
# How many times the error that the edges leave in a holding may be magnified.
_HOLDINGS = 10.0
_HOLDINGS_IF_AMERICAN = 30.0
# After this many refinements, the walk from a spot that is clear of the boundary is too short to meet it.
_CLEAR_REFINEMENTS = 3
_MORE_NEAR_THE_BOUNDARY = 2  # refinements
# A spot is clear of the boundary if its time value is past this share of the carry, plus that of the scale.
_CLEAR_OF_CARRY = 0.05
_CLEAR_OF_SCALE = 2e-3
# Two grids put a spot on different sides of it if their gammas differ by this share.
_ASTRIDE = 0.05
# In asset axes, early exercise needs each deviation to be this share of the widest.
_QUIETEST = 0.15


def wide_directions(problem: Problem) -> Array:
    """How many directions of the covariance are wide enough to share a grid's axes."""
    variances = np.linalg.eigvalsh(problem.covariance)
    return (variances >= np.maximum(LEAST_DEVIATION**2, LEAST_RATIO**2 * variances[:, -1:])).sum(axis=1)


def shows_on_a_grid(problem: Problem) -> Array:
    return ((problem.spot > 1e-100) | (problem.side == 0)).all(axis=1) & ~problem.deterministic


def grid_holds_derivatives(problem: Problem, asset_axes: bool) -> Array:
    wide = wide_directions(problem) == problem.assets
    if asset_axes and problem.early:
        # The exercise boundary runs almost along a quiet asset's axis, and leaves ripples on it at any spacing.
        wide &= problem.deviation.min(axis=1) >= _QUIETEST * problem.widest
    return wide & shows_on_a_grid(problem)


def for_derivatives(problem: Problem, plan: Plan, engine: Engine, tol: float) -> Plan:
    """Grids that are wide enough, and fine enough near today."""
    if plan.fixed:
        return plan
    if problem.american:
        # Gamma jumps at the exercise boundary, so next to it the last grid must tell which side the spot is on.
        usual = local_refinements(problem, min(tol, 1e-5))
        clear = usual if problem.ridged or problem.events or tol < 1e-5 else np.minimum(usual, _CLEAR_REFINEMENTS)
        refinements = np.where(_near_boundary(problem, plan, engine), usual + _MORE_NEAR_THE_BOUNDARY, clear)
        plan = replace(plan, refinements=refinements, timeline=plan.timeline._replace(for_derivatives=True))
    return replace(plan, margin=_margin(problem, plan.frame))


def read_from_grid(problem: Problem, plan: Plan, engine: Engine, tol: float) -> tuple[Solution, Derivatives]:
    plan = for_derivatives(problem, plan, engine, tol)
    solution = solve_to_tolerance(problem, plan, engine, tol, partial(are_settled, problem))
    found = solution.results
    if problem.american and not plan.fixed:
        found = without_overshoot(found, solution.history, problem.assets)
    return solution, Derivatives.from_grid(problem, plan.frame.loadings, found, solution.estimates)


def astride_boundary(history: Array, assets: int) -> Array:
    """Where the last two grids put a spot on different sides of the exercise boundary."""
    coarse, fine = history[:, -2:, assets + 1 : results(assets, True)].swapaxes(0, 1)
    return np.asarray(np.abs(fine - coarse).max(axis=1) > _ASTRIDE * np.abs(fine).max(axis=1))


def without_overshoot(extrapolated: Array, history: Array, assets: int) -> Array:
    """There the finest grid gives the derivatives."""
    derivatives = np.arange(extrapolated.shape[1]) > 0
    return np.where(astride_boundary(history, assets)[:, None] & derivatives, history[:, -1], extrapolated)


def so_far(problem: Problem, refined: Refined, rows: Array) -> Derivatives:
    plan = refined.plan
    found = plan.frame.loadings, refined.results, refined.errors
    return Derivatives.from_grid(problem.take(rows), *(array[rows] for array in found))


def are_settled(problem: Problem, refined: Refined, rows: Array, share: float = GREEK_TARGET) -> Array:
    part = problem.take(rows)
    return within(part, *by_identities(part, so_far(problem, refined, rows)), share)


def _margin(problem: Problem, frame: Frame) -> Array:
    """Gamma magnifies what the edges leave, which falls as exp(-radius² / 2).

    They leave an error in each holding, which a narrow direction magnifies, and the time value of a kink that reaches
    them. That is largest where the kink lies out at an edge, and a short life magnifies it too.
    """
    if not problem.early:
        return np.full(len(problem), GREEK_MARGIN)
    lengths = np.linalg.svd(frame.loadings, compute_uv=False)
    harmless = _HOLDINGS_IF_AMERICAN if problem.american else _HOLDINGS
    for_holdings = frame.radius**2 - 2 * np.log(np.minimum(harmless * (lengths[:, -1] / lengths[:, 0]) ** 2, 1))
    distance = kinks_of(problem).distance
    outlying = ((distance > _OUTLYING) & (distance < frame.radius[:, None] + _PAST_THE_EDGE)).any(axis=1)
    exposure = np.where(outlying, _KINK_AT_EDGE, _ONE_KINK if problem.payoff.underlying.curved else _SEVERAL_KINKS)
    for_kinks = 2 * np.log(exposure * problem.largest * lengths[:, 0] / lengths[:, -1] ** 2)
    needed = np.sqrt(np.maximum(for_holdings, for_kinks))
    return np.maximum(np.round(4 * (needed - frame.radius)) / 4, 0 if problem.american else 0.25)


def _near_boundary(problem: Problem, plan: Plan, engine: Engine) -> Array:
    """False where the coarsest grid shows the spot well clear of exercise.

    At d standard deviations from the boundary, waiting beats exercise by at most about d² times the carry.
    """
    read_out = AtSpot(engine, records(problem, plan.frame), False)
    value = solve_once(plan, np.arange(len(problem)), read_out)[0][:, 0, 0]
    return ~(value - problem.excess > _CLEAR_OF_CARRY * problem.carry + _CLEAR_OF_SCALE)
