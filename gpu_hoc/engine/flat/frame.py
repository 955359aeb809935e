"""Chooses each contract's coordinates, ln S = c + v t + B x, and what goes with them.

The drift always goes into v. In principal axes B Bᵀ is the covariance, which leaves B free to rotate.
Axis 0 is turned to cross every kink, since the smoothing is exact along that axis only.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ...backends import host
from ...backends.calls import HostCall
from ...scheme.declarations import CROWDED, SLOPES, TRUNCATION_SHARE, FrameCall
from ...scheme.events import DividendDate
from ...scheme.records import CONTRACT
from ...support.checks import Array
from .crossing import (
    best_direction,
    kink_normals,
    least_cosine,
    least_cosine_within,
    line_spacing,
    normal_at_spot,
    unit,
)
from .problem import Problem

# Across a boundary at this angle to axis 0, neither grid lines nor diagonals leave a pattern that reaches far.
_OFF_THE_LINES = math.radians(30)
# The `promise` audit sets the rest. A kink counts this many deviations past the domain's edge.
_PAST_THE_EDGE = 1.0
_TRUSTED = 0.5  # the share of a kink's cosine that is, beside a bend
# An edge at distance R costs this times exp(-R²/2), a term's size and the deviation, which counts as at least the next.
_EDGE_COST = 0.025
_LEAST_DEVIATION = 0.2
_MOST_FOR_EDGES = 5e-6  # of the scale


@dataclass(frozen=True)
class Frame:
    loadings: Array  # B, the factor loadings: (count, assets, axes)
    rotation: Array | None  # B = sqrt(covariance) @ rotation; None in asset axes
    spacing: Array  # (count, 2), between quadrature lines on axes 1 and 2
    radius: Array  # of the domain, in standard deviations

    def take(self, index: Array) -> "Frame":
        rotation = None if self.rotation is None else self.rotation[index]
        return Frame(self.loadings[index], rotation, self.spacing[index], self.radius[index])

    @property
    def width_ratio(self) -> Array:
        """The least that a step in x can move the log spots, over the most."""
        lengths = np.linalg.svd(self.loadings, compute_uv=False)
        return lengths[:, -1] / lengths[:, 0]

    def following(self, bumped: Problem) -> "Frame":
        """The same grid for a nearby covariance, so that the price changes smoothly."""
        if self.rotation is None:
            return replace(self, loadings=_asset_loadings(bumped))
        vectors, lengths = eigen(bumped)
        return replace(self, loadings=vectors * lengths[:, None] @ vectors.swapaxes(1, 2) @ self.rotation)

    def slopes_in_covariance(self, by_loadings: Array) -> Array:
        """From slopes in the loadings, (..., count, assets, axes), as they follow the covariance. Symmetric."""
        assert self.rotation is not None
        lengths, vectors = np.linalg.eigh(self.loadings @ self.rotation.swapaxes(1, 2))
        by_root = vectors.swapaxes(1, 2) @ by_loadings @ (self.rotation.swapaxes(1, 2) @ vectors)
        by_root = (by_root + by_root.swapaxes(-1, -2)) / (2 * (lengths[:, None] + lengths[:, :, None]))
        return np.asarray(vectors @ by_root @ vectors.swapaxes(1, 2))


def choose_frame(problem: Problem, asset_axes: bool, tol: float) -> Frame:
    return frame_within(problem, asset_axes, truncation_budget(tol))


def truncation_budget(tol: float) -> float:
    """What the edges may cost, and the quadrature as much again."""
    return tol * TRUNCATION_SHARE / 2


def frame_within(problem: Problem, asset_axes: bool, budget: float) -> Frame:
    """From the compiled twin of frame_in_numpy where there is one, so that all solvers share their frames."""
    build, count, n = host.widest(), len(problem), problem.assets
    if asset_axes or build is None:
        return frame_in_numpy(problem, asset_axes, budget)
    loadings, rotation = np.empty((2, count, n, n))
    frame = Frame(loadings, rotation, np.empty((count, 2)), np.empty(count))
    inputs, kinds = as_record_fields(problem)
    call = HostCall(FrameCall, inputs, vars(frame), {**kinds, "early": problem.early, "budget": budget})
    build[1].hoc_frames(n, call, count)
    return frame


def as_record_fields(problem: Problem) -> tuple[dict[str, Array], dict[str, float]]:
    """The arrays and the numbers that describe contracts at maturity to compiled code."""
    kinds = {"underlying": problem.payoff.underlying.kind, "shape": problem.payoff.shape.kind}
    return {"sign": problem.sign, "forward": problem.forward, "covariance": problem.covariance}, dict(kinds)


def domain_radius(problem: Problem, budget: float) -> Array:
    """A term that grows towards the edges needs its own deviation more."""
    exposure = np.clip(problem.widest, _LEAST_DEVIATION, 1) * (_EDGE_COST / min(budget, _MOST_FOR_EDGES))
    needs = np.sqrt(2 * np.log(np.maximum(np.abs(problem.forward), 1) * exposure[:, None]))
    needs[:, :-1] += problem.deviation
    # The payoff is no larger than what the holder receives. And as the edges keep a constant exactly, it is
    # also enough to follow the underlying, which is the better bound for a put struck far above it.
    received = np.where(problem.sign[:, None] * problem.forward > 0, needs, np.sqrt(2 * np.log(exposure))[:, None])
    return np.ceil(4 * np.minimum(received.max(axis=1), problem.payoff.underlying.bound(needs[:, :-1]))) / 4


def frame_in_numpy(problem: Problem, asset_axes: bool, budget: float) -> Frame:
    n, radius, spacing = problem.assets, domain_radius(problem, budget), np.ones((len(problem), 2))
    if asset_axes:
        loadings = _asset_loadings(problem)
        spacing[:, :1] = line_spacing(problem, loadings.transpose(1, 2, 0), 0.0, budget).T
        return Frame(loadings, None, spacing, radius)
    vectors, lengths = eigen(problem)
    if n == 1:
        return Frame(vectors * lengths[:, None], vectors, spacing, radius)
    # From here on contracts lie on the last axis.
    rotation = np.ascontiguousarray(vectors.transpose(1, 2, 0))
    loadings = rotation * lengths.T
    normals = kink_normals(problem, loadings)

    def lines(turn: Array) -> Array:
        return line_spacing(problem, times(loadings, turn), least_cosine(problem, normals, turn[:, 0]), budget)

    turn = basis_from(best_direction(problem, normals))
    gaps = lines(turn)
    # With a nearly singular covariance no direction crosses well, but little varies off the major axis.
    crowded = gaps.min(axis=0) < CROWDED
    if crowded.any():
        other = lines(_IDENTITY[n])
        major = crowded & (other.prod(axis=0) > gaps.prod(axis=0))
        turn, gaps = np.where(major, _IDENTITY[n], turn), np.where(major, other, gaps)
    if problem.early:
        # Tilted towards the boundary's normal near the spot, the grid would line up with it after all.
        normal = normal_at_spot(problem, times(loadings, turn))
        mirror = np.where(normal[0] * normal > 0, -1.0, 1.0)
        mirror[0] = 1
        turn = times(turn * mirror, _OBLIQUE[n])
        gaps = lines(turn)
    spacing[:, : n - 1] = gaps.T
    return Frame(times(loadings, turn).transpose(2, 0, 1), times(rotation, turn).transpose(2, 0, 1), spacing, radius)


def turned_to(problem: Problem, frame: Frame, normal: Array, budget: float) -> Frame:
    """On two assets: with `normal`, (axes, count), as far from lining up with the grid as it can be."""
    assert frame.rotation is not None
    past_axis = (np.arctan2(normal[1], normal[0]) + np.pi / 2) % np.pi - np.pi / 2
    angle = (past_axis - np.copysign(_OFF_THE_LINES, past_axis)) * normal.any(axis=0)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]).transpose(2, 0, 1)
    frame = replace(frame, loadings=frame.loadings @ turn, rotation=frame.rotation @ turn)
    loadings, spacing = frame.loadings.transpose(1, 2, 0), frame.spacing.copy()
    cosine = least_cosine(problem, kink_normals(problem, loadings), _IDENTITY[2][0])
    spacing[:, :1] = line_spacing(problem, loadings, cosine, budget).T
    return with_fewer_lines(problem, replace(frame, spacing=spacing), budget)


def with_fewer_lines(problem: Problem, frame: Frame, budget: float) -> Frame:
    """For a basket of two whose price is read at the spot alone, so that only a part of its kink counts."""
    rows = np.flatnonzero(frame.spacing[:, 0] < CROWDED)
    if not (problem.assets == 2 and problem.payoff.underlying.curved and len(rows)):
        return frame
    crowded, loadings, spacing = problem.take(rows), frame.loadings[rows].transpose(1, 2, 0), frame.spacing.copy()
    cosine = least_cosine_within(crowded, loadings, frame.radius[rows] + _PAST_THE_EDGE)
    spacing[rows, 0] = np.fmax(line_spacing(crowded, loadings, _TRUSTED * cosine, budget)[0], spacing[rows, 0])
    return replace(frame, spacing=spacing)


def records(problem: Problem, frame: Frame) -> Array:
    """The contracts as the back ends take them: (count, periods of the market)."""
    n, market = problem.assets, problem.market
    out = np.zeros((len(problem), len(market.changes) + 1), CONTRACT)
    amount = np.column_stack([problem.holdings, -problem.strike])
    for period, (start, end) in zip(out.T, pairwise((0.0, *market.changes, 1.0)), strict=True):
        variance = market.covariance(start, end).diagonal(axis1=1, axis2=2)
        change = -np.column_stack([market.payout(start, end) + variance / 2, market.interest(start, end)])
        growth = change / (end - start)
        period["amount"][:, : n + 1], period["growth"][:, : n + 1] = amount * np.exp(-growth * start), growth
        amount = amount * np.exp(change)
        period["loadings"][:, :n, :n], period["spacing"], period["sign"] = frame.loadings, frame.spacing, problem.sign
        if frame.rotation is None:
            period["correlation"] = pair_correlation(problem)
    for event in problem.events:
        if isinstance(event, DividendDate):
            drop = out["drop"][:, market.changes.index(event.time) + 1]
            drop[:, 0], drop[:, 1] = event.keep, event.cash / market.median(event.time)[:, 0]
    out["underlying"], out["shape"], out["compact"] = problem.payoff.underlying.kind, problem.payoff.shape.kind, 1
    return out


def pair_correlation(problem: Problem) -> Array:
    both = problem.deviation.prod(axis=1)
    return np.clip(problem.covariance[:, 0, 1] / np.where(both > 0, both, 1), -1, 1)


def _asset_loadings(problem: Problem) -> Array:
    return problem.deviation[:, :, None] * np.eye(problem.assets)


def eigen(problem: Problem) -> tuple[Array, Array]:
    """The covariance's eigenvectors, as columns, and the standard deviations along them, largest first."""
    values, vectors = np.linalg.eigh(problem.covariance)
    # Signs are fixed by a direction that no symmetric contract is perpendicular to.
    vectors = vectors * np.where(_SLOPES[: problem.assets].T @ vectors < 0, -1, 1)
    return vectors[:, :, ::-1], np.sqrt(values * (values > 1e-15 * values[:, -1:]) + 0.0)[:, ::-1]


def times(left: Array, right: Array) -> Array:
    """The product of matrices that have contracts on their last axis."""
    return (left[:, :, None] * right).sum(axis=1)


def basis_from(direction: Array) -> Array:
    """The reflection that takes axis 0 to ±direction; it moves the other axes as little as it can."""
    identity = _IDENTITY[len(direction)]
    mirror = unit(direction + np.copysign(identity[0], direction[0]))
    return identity - 2 * mirror[:, None] * mirror


_IDENTITY = {n: np.eye(n)[:, :, None] for n in (2, 3)}
_SLOPES = np.array(SLOPES)[:, None]
_OBLIQUE = {n: basis_from(unit(_SLOPES[:n])) for n in (2, 3)}
