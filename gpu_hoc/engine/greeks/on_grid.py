"""Delta and gamma from differences on a contract's own grid."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...checks import Array
from ...declarations import GREEK_MARGIN, GREEK_TARGET, LEAST_DEVIATION, LEAST_RATIO
from ..frame import Frame, records
from ..levels import local_refinements
from ..plan import Plan
from ..problem import Problem
from ..refine import AtSpot, Refined, solve_once
from ..solve import Engine
from ..tolerance import Solution, solve_to_tolerance
from .identities import Derivatives, by_identities, within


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
        wide &= problem.deviation.min(axis=1) >= 0.15 * problem.widest
    return wide & shows_on_a_grid(problem)


def read_from_grid(problem: Problem, plan: Plan, engine: Engine, tol: float) -> tuple[Solution, Derivatives]:
    if problem.american and not plan.fixed:
        # Gamma jumps at the exercise boundary, so next to it the last grid must tell which side the spot is on.
        more = 2 * _near_boundary(problem, plan, engine)
        plan = replace(plan, refinements=local_refinements(problem, min(tol, 1e-5)) + more)
    if not plan.fixed:
        plan = replace(plan, margin=_margin(problem, plan.frame))
    solution = solve_to_tolerance(problem, plan, engine, tol, partial(are_settled, problem))
    results, errors, plan = solution.results, solution.estimates, solution.plan
    if problem.american and not plan.fixed:
        results = without_overshoot(results, solution.history, problem.assets)
    return solution, Derivatives.from_grid(problem, plan.frame.loadings, results, errors)


def without_overshoot(results: Array, history: Array, assets: int) -> Array:
    """Where two grids put a spot on different sides of the exercise boundary, the finest gives its derivatives."""
    coarse, fine = history[:, -2:, assets + 1 :].swapaxes(0, 1)
    astride = np.abs(fine - coarse).max(axis=1) > 0.05 * np.abs(fine).max(axis=1)
    return np.where(astride[:, None] & (np.arange(results.shape[1]) > 0), history[:, -1], results)


def so_far(problem: Problem, refined: Refined, rows: Array) -> Derivatives:
    plan = refined.plan
    found = plan.frame.loadings, refined.results, refined.errors
    return Derivatives.from_grid(problem.take(rows), *(array[rows] for array in found))


def are_settled(problem: Problem, refined: Refined, rows: Array, share: float = GREEK_TARGET) -> Array:
    part = problem.take(rows)
    return within(part, *by_identities(part, so_far(problem, refined, rows)), share)


def _margin(problem: Problem, frame: Frame) -> Array:
    """Gamma magnifies what the edges leave, exp(-radius² / 2), by 1 / width_ratio². Ten times does no harm."""
    if not problem.early:
        return np.full(len(problem), GREEK_MARGIN)
    needed = np.sqrt(frame.radius**2 - 2 * np.log(np.minimum(10 * frame.width_ratio**2, 1)))
    return np.maximum(np.round(4 * (needed - frame.radius)) / 4, 0 if problem.american else 0.25)


def _near_boundary(problem: Problem, plan: Plan, engine: Engine) -> Array:
    """False where the coarsest grid shows the spot well clear of exercise.

    At d standard deviations from the boundary, waiting beats exercise by at most about d² times the carry.
    """
    read_out = AtSpot(engine, records(problem, plan.frame), False)
    value = solve_once(plan, np.arange(len(problem)), read_out)[0][:, 0, 0]
    return ~(value - problem.excess > 0.05 * problem.carry + 2e-3)
