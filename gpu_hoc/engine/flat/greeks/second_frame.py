"""European delta and gamma at a near-singular covariance; kernels/european/second_frame.cuh is the twin.

A difference along a narrow direction divides by its variance. On a turned grid that magnifies the error of
the wide directions too, so here each narrow one keeps an axis to itself, along which the error is as flat
as the price. A direction with next to no variance is given a sliver.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ....scheme.declarations import (
    EXTRA_GRIDS,
    FIRST_SLIVER,
    FLAT,
    GREEK_MARGIN,
    GREEK_TARGET,
    GRIDS,
    LEAST_CROSSING,
    LEAST_SLIVER,
    SECOND_FRAME_BUDGET,
    SETTLED_ABSOLUTE,
    SLIVER,
    SLIVER_SHARE,
    THICKER,
)
from ....support.checks import Array
from ...solve import Engine
from ..crossing import best_direction, kink_normals, least_cosine, line_spacing
from ..frame import Frame, basis_from, domain_radius, eigen, frame_within, records, times, truncation_budget
from ..levels import EUROPEAN, LOOSEST
from ..plan import Plan
from ..problem import Problem
from ..refine import AtSpot, Refined, refine, solve_once
from ..schedule import Timeline
from .identities import Derivatives, in_log_spots
from .on_grid import are_settled, shows_on_a_grid, so_far, wide_directions
from .spot_bumps import settled_within


def mend_by_second_frame(problem: Problem, derivatives: Derivatives, engine: Engine, tol: float) -> None:
    """Fills the derivatives that are NaN, except at or beside a kink."""
    rows = np.flatnonzero(shows_on_a_grid(problem) & np.isnan(derivatives.first[0]).all(axis=1))
    if problem.assets > 1 and len(rows):
        for found, part in _settled(problem.take(rows), replace(engine, asset_axes=False), tol):
            derivatives.first[:, rows[found]], derivatives.second[:, rows[found]] = part.first, part.second


def _settled(problem: Problem, engine: Engine, tol: float) -> Iterator[tuple[Array, Derivatives]]:
    """Rows whose derivatives have settled, some at a time."""
    budget, wide = min(truncation_budget(min(tol, LOOSEST)), SECOND_FRAME_BUDGET), wide_directions(problem)
    apart, lengths, waiting = _with_narrow_axes(problem, wide, budget)
    narrowest = lengths[:, -1]

    # A kink that runs along the wide directions needs far fewer lines from a frame that crosses it.
    lines = 1 / apart.spacing.prod(axis=1)
    for row in np.flatnonzero(waiting & (narrowest >= LEAST_SLIVER) & (lines > 4))[:, None]:
        magnified = float(np.clip(SETTLED_ABSOLUTE * narrowest[row[0]] ** 2, 1e-15, budget))
        turned = frame_within(problem.take(row), False, magnified)
        if lines[row] * turned.spacing.prod() > 2:
            found, derivatives = _settle(problem, row, turned, engine, GREEK_TARGET)
            waiting[found] = False
            yield found, derivatives

    rounding = np.sqrt(np.abs(problem.forward).sum(axis=1))
    sliver = np.maximum(SLIVER * lengths[:, 0], FIRST_SLIVER * rounding)
    while (waiting := waiting & (sliver >= LEAST_SLIVER * rounding)).any():
        frame, harmless = _thickened(apart, lengths, wide, sliver), waiting & (narrowest >= sliver)
        if len(rows := np.flatnonzero(waiting & ~harmless)):
            thicker = _thickened(apart, lengths, wide, THICKER * sliver)
            harmless[rows] = _agree(problem.take(rows), frame.take(rows), thicker.take(rows), engine)
        if len(rows := np.flatnonzero(harmless)):
            yield _settle(problem, rows, frame.take(rows), engine, SLIVER_SHARE)
        waiting, sliver = waiting & ~harmless, sliver / THICKER


def _with_narrow_axes(problem: Problem, wide: Array, budget: float) -> tuple[Frame, Array, Array]:
    """Frames turned among their wide directions alone, the deviations along their axes, and which will serve.

    With three assets none does if axis 1 meets a corner, or a kink that axis 0 does not cross: as axis 2 moved
    it from line to line, the quadrature's error would swing.
    """
    n, (vectors, lengths) = problem.assets, eigen(problem)
    rotation = np.ascontiguousarray(vectors.transpose(1, 2, 0))
    loadings = rotation * lengths.T
    flat = loadings * (np.arange(n)[:, None] < wide)
    turn = np.where(wide > 1, basis_from(best_direction(problem, kink_normals(problem, flat))), np.eye(n)[:, :, None])
    cosine = least_cosine(problem, kink_normals(problem, loadings), turn[:, 0])
    serves = (wide == 1) | ((wide > 1) & problem.payoff.underlying.curved)
    if n == 3:
        serves &= (lengths[:, 1] <= LEAST_SLIVER) | (cosine >= LEAST_CROSSING)
    loadings, spacing = times(loadings, turn), np.ones((len(problem), 2))
    spacing[:, : n - 1] = line_spacing(problem, loadings, cosine, budget).T
    # Nothing here magnifies the edges, so this takes back the margin that derivatives get.
    radius = domain_radius(problem, budget) - GREEK_MARGIN
    frame = Frame(loadings.transpose(2, 0, 1), times(rotation, turn).transpose(2, 0, 1), spacing, radius)
    return frame, lengths, serves


def _thickened(frame: Frame, lengths: Array, wide: Array, sliver: Array) -> Frame:
    assert frame.rotation is not None
    n, spacing = lengths.shape[1], frame.spacing.copy()
    thick = frame.rotation * np.maximum(lengths, sliver[:, None])[:, None]
    if n == 3:
        spacing[lengths[:, -1] < sliver, 1] = FLAT
    return replace(frame, loadings=np.where(np.arange(n) < wide[:, None, None], frame.loadings, thick), spacing=spacing)


def _plan(problem: Problem, frame: Frame, least_resolution: float) -> Plan:
    level = EUROPEAN.level_of(np.maximum(2 * problem.widest, least_resolution))
    return Plan(Timeline.of(problem), frame, EUROPEAN, level, 0 * level, np.full(len(problem), GREEK_MARGIN))


def _settle(whole: Problem, some: Array, frame: Frame, engine: Engine, share: float) -> tuple[Array, Derivatives]:
    """Those of `some` whose Greeks come within this share of their allowances."""
    problem = whole.take(some)
    # Whatever the tolerance, as finer grids would only add rounding.
    plan, rows = _plan(problem, frame, 3 if problem.assets < 3 else 2), np.arange(len(problem))

    def enough(refined: Refined, rows: Array) -> Array:
        spent = refined.plan.level[rows] >= plan.level[rows] + GRIDS - 1 + EXTRA_GRIDS
        return spent | are_settled(problem, refined, rows)

    refined = refine(plan, rows, AtSpot(engine, records(problem, frame), True), enough)
    rows = rows[are_settled(problem, refined, rows, share)]
    return some[rows], so_far(problem, refined, rows)


def _agree(problem: Problem, one: Frame, other: Frame, engine: Engine) -> Array:
    """Whether two frames give the same derivatives on the coarsest grid."""
    found = []
    for frame in (one, other):
        plan, read_out = _plan(problem, frame, 0), AtSpot(engine, records(problem, frame), True)
        results = solve_once(plan, np.arange(len(problem)), read_out)[0][:, 0]
        found.append(in_log_spots(frame.loadings, results))
    delta_agrees, gamma_agrees = (np.abs(b - a) <= settled_within(a) for a, b in zip(*found, strict=True))
    return delta_agrees.all(axis=1) & gamma_agrees.all(axis=(1, 2))
