"""Delta and gamma from differences on a contract's own grid."""

from dataclasses import replace

import numpy as np

from ...checks import Array
from ...declarations import LEAST_DEVIATION, LEAST_RATIO, LEAST_SHARE, SETTLED_ABSOLUTE, SETTLED_RELATIVE
from ..frame import Frame, records
from ..levels import local_refinements
from ..plan import Plan
from ..problem import Problem
from ..refine import Refined
from ..solve import Engine
from ..tolerance import Solution, solve_to_tolerance

# Below this ratio of widths, early exercise may need finer grids for its gamma than for its price.
NEAR_SINGULAR = 0.1


def wide_directions(problem: Problem) -> Array:
    """How many directions of the covariance are wide enough to share a grid's axes."""
    variances = np.linalg.eigvalsh(problem.covariance)
    return (variances >= np.maximum(LEAST_DEVIATION**2, LEAST_RATIO**2 * variances[:, -1:])).sum(axis=1)


def holdings_count(problem: Problem) -> Array:
    """Whether each holding is large enough to show on a grid."""
    return ((problem.spot >= LEAST_SHARE) | (problem.side == 0)).all(axis=1) & ~problem.deterministic


def grid_holds_derivatives(problem: Problem, asset_axes: bool) -> Array:
    wide = wide_directions(problem) == problem.assets
    if asset_axes and problem.early:
        # The exercise boundary runs almost along a quiet asset's axis, and leaves ripples on it at any spacing.
        wide &= problem.deviation.min(axis=1) >= 0.15 * problem.widest
    return wide & holdings_count(problem)


def solve_with_derivatives(problem: Problem, plan: Plan, engine: Engine, tol: float) -> Solution:
    if plan.fixed:
        return solve_to_tolerance(problem, plan, engine, tol, are_settled)
    if problem.american:
        # Gamma jumps at the exercise boundary, so next to it the last grid must tell which side the spot is on.
        more = 2 * _near_boundary(problem, plan, engine)
        plan = replace(plan, refinements=local_refinements(problem, min(tol, 1e-5)) + more)
    plan = replace(plan, margin=_margin(problem, plan.frame))
    solution = solve_to_tolerance(problem, plan, engine, tol, _american_settled if problem.american else are_settled)
    if problem.american:
        # Where two grids put the spot on different sides of the boundary, extrapolation would overshoot.
        coarse, fine = solution.history[:, -2:, problem.assets + 1 :].swapaxes(0, 1)
        astride = np.abs(fine - coarse).max(axis=1) > 0.05 * np.abs(fine).max(axis=1)
        solution.results[astride, 1:] = solution.history[astride, -1, 1:]
    return solution


def spot_derivatives(spot: Array, loadings: Array, results: Array) -> tuple[Array, Array]:
    """The gradient and Hessian in the spots, from those in x."""
    cash_delta, cash_gamma = in_log_spots(loadings, results)
    cash_gamma = cash_gamma - cash_delta[:, :, None] * np.eye(spot.shape[1])
    return cash_delta / spot, cash_gamma / (spot[:, :, None] * spot[:, None, :])


def in_log_spots(loadings: Array, results: Array) -> tuple[Array, Array]:
    n, inverse = loadings.shape[1], np.linalg.inv(loadings)
    rows, columns = np.triu_indices(n)
    hessian = np.empty((len(results), n, n))
    hessian[:, rows, columns] = hessian[:, columns, rows] = results[:, n + 1 :]
    hessian = inverse.swapaxes(1, 2) @ hessian @ inverse
    return (results[:, None, 1 : n + 1] @ inverse)[:, 0], (hessian + hessian.swapaxes(1, 2)) / 2


def settled_within(derivative: Array) -> Array:
    return SETTLED_RELATIVE * np.abs(derivative) + SETTLED_ABSOLUTE


def close(values: tuple[Array, Array], changes: tuple[Array, Array]) -> Array:
    """Whether a gradient and Hessian in the log spots count as settled."""
    delta_miss, gamma_miss = (np.abs(c) / settled_within(v) for v, c in zip(values, changes, strict=True))
    return np.maximum(delta_miss.max(axis=1), gamma_miss.max(axis=(1, 2))) <= 1


def are_settled(refined: Refined, rows: Array, share: float = 1) -> Array:
    loadings = refined.plan.frame.loadings[rows]
    return close(in_log_spots(loadings, refined.results[rows]), in_log_spots(loadings, share * refined.errors[rows]))


def _american_settled(refined: Refined, rows: Array) -> Array:
    """An American price's own grids hold its delta and gamma, unless a narrow direction magnifies their error."""
    # The coarsest grid makes these estimates several times too large.
    return (refined.plan.frame.width_ratio[rows] >= NEAR_SINGULAR) | are_settled(refined, rows, 1 / 4)


def _margin(problem: Problem, frame: Frame) -> Array:
    """Gamma magnifies what the edges leave, exp(-radius² / 2), by 1 / width_ratio². Ten times does no harm."""
    if not problem.early:
        return np.ones(len(problem))
    needed = np.sqrt(frame.radius**2 - 2 * np.log(np.minimum(10 * frame.width_ratio**2, 1)))
    return np.maximum(np.round(4 * (needed - frame.radius)) / 4, 0 if problem.american else 0.25)


def _near_boundary(problem: Problem, plan: Plan, engine: Engine) -> Array:
    """False where the coarsest grid shows the spot well clear of exercise.

    At d standard deviations from the boundary, waiting beats exercise by at most about d² times the carry.
    """
    contracts, value = records(problem, plan.frame), np.full(len(problem), np.nan)
    for members in plan.groups(np.arange(len(problem))):
        if engine.affords(stages := plan.stages(members[0])):
            value[members] = engine.at_spot(contracts[members], stages, False)[:, 0]
    return ~(value - problem.excess > 0.05 * problem.carry + 2e-3)
