"""Chooses each contract's coordinates, ln S = c + v t + B x, and what goes with them.

The drift always goes into v. In principal axes B Bᵀ is the covariance, which leaves B free to rotate.
Axis 0 is turned to cross every kink, since the smoothing is exact along that axis only.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..backends import host
from ..checks import Array
from ..scheme.records import CONTRACT
from .crossing import best_direction, kink_normals, least_cosine, line_spacing, normal_at_spot, unit
from .problem import PER_CONTRACT, Problem

# The share of the tolerance set aside for the domain's edges and the quadrature across axis 0.
# Refining the grid does not reveal either.
UNSEEN = 0.1


@dataclass(frozen=True)
class Frame:
    load: Array  # B, (count, assets, axes)
    rotation: Array | None  # B = sqrt(covariance) @ rotation; None in asset axes
    spacing: Array  # (count, 2), between quadrature lines on axes 1 and 2
    radius: Array  # of the domain, in standard deviations

    def take(self, index: Array) -> "Frame":
        rotation = None if self.rotation is None else self.rotation[index]
        return Frame(self.load[index], rotation, self.spacing[index], self.radius[index])

    @property
    def narrowness(self) -> Array:
        """The least that a step in x can move the log spots, over the most."""
        lengths = np.linalg.svd(self.load, compute_uv=False)
        return lengths[:, -1] / lengths[:, 0]

    def following(self, bumped: Problem) -> "Frame":
        """The same grid for a nearby covariance, so that the price changes smoothly."""
        if self.rotation is None:
            return replace(self, load=_asset_load(bumped))
        vectors, lengths = _eigen(bumped)
        return replace(self, load=vectors * lengths[:, None] @ vectors.swapaxes(1, 2) @ self.rotation)


def choose_frame(problem: Problem, coupled: bool, tol: float) -> Frame:
    """From the compiled twin of frame_in_numpy where there is one, so that all solvers share their frames."""
    build, count, n = host.widest(), len(problem), problem.assets
    if coupled or build is None:
        return frame_in_numpy(problem, coupled, tol)
    load, rotation = np.empty((2, count, n, n))
    spacing, radius = np.empty((count, 2)), np.empty(count)
    arrays = host.Strided([getattr(problem, name) for name in PER_CONTRACT], [load, rotation, spacing, radius])
    build[1].hoc_frames(n, arrays, count, problem.payoff, problem.early, unseen_budget(tol))
    return Frame(load, rotation, spacing, radius)


def unseen_budget(tol: float) -> float:
    """What the edges may cost, and the quadrature as much again."""
    return tol * UNSEEN / 2


def frame_in_numpy(problem: Problem, coupled: bool, tol: float) -> Frame:
    budget, count, n = unseen_budget(tol), len(problem), problem.assets
    # An edge at distance R costs at most 0.025 exp(-R²/2) times the size and the standard deviation.
    exposure = problem.largest * np.minimum(np.maximum(problem.widest, 0.2), 1)
    tail = np.sqrt(2 * np.log(exposure * (0.025 / min(budget, 5e-6))))
    # Only a term that the holder receives makes the payoff grow towards the edges.
    growth = (problem.deviation.T * (problem.sign * problem.forward.T[:-1] > 0)).max(axis=0)
    radius, spacing = np.ceil(4 * (tail + growth)) / 4, np.ones((count, 2))

    if coupled:
        load = _asset_load(problem)
        spacing[:, :1] = line_spacing(problem, load.transpose(1, 2, 0), 0.0, budget).T
        return Frame(load, None, spacing, radius)
    vectors, lengths = _eigen(problem)
    if n == 1:
        return Frame(vectors * lengths[:, None], vectors, spacing, radius)
    # From here on contracts lie on the last axis.
    rotation = np.ascontiguousarray(vectors.transpose(1, 2, 0))
    load = rotation * lengths.T
    normals = kink_normals(problem, load)

    def lines(turn: Array) -> Array:
        return line_spacing(problem, _times(load, turn), least_cosine(problem, normals, turn[:, 0]), budget)

    turn = _basis_from(best_direction(problem, normals))
    gaps = lines(turn)
    # With a nearly singular covariance no direction crosses well, but little varies off the major axis.
    crowded = gaps.min(axis=0) < 0.15
    if crowded.any():
        other = lines(_IDENTITY[n])
        major = crowded & (other.prod(axis=0) > gaps.prod(axis=0))
        turn, gaps = np.where(major, _IDENTITY[n], turn), np.where(major, other, gaps)
    if problem.early:
        # Tilted towards the boundary's normal near the spot, the grid would line up with it after all.
        normal = normal_at_spot(problem, _times(load, turn))
        mirror = np.where(normal[0] * normal > 0, -1.0, 1.0)
        mirror[0] = 1
        turn = _times(turn * mirror, _OBLIQUE[n])
        gaps = lines(turn)
    spacing[:, : n - 1] = gaps.T
    return Frame(_times(load, turn).transpose(2, 0, 1), _times(rotation, turn).transpose(2, 0, 1), spacing, radius)


def records(problem: Problem, frame: Frame) -> Array:
    """The contracts as the back ends take them."""
    n, deviation = problem.assets, problem.deviation
    out = np.zeros(len(problem), CONTRACT)
    out["amount"][:, :n], out["amount"][:, n] = problem.side * problem.spot, -problem.strike
    out["growth"][:, :n], out["growth"][:, n] = -problem.payout - deviation**2 / 2, -problem.interest
    out["load"][:, :n, :n] = frame.load
    out["payoff"], out["sign"], out["spacing"], out["compact"] = (problem.payoff, problem.sign, frame.spacing, 1)
    if frame.rotation is None:
        out["correlation"] = pair_correlation(problem)
    return out


def pair_correlation(problem: Problem) -> Array:
    both = problem.deviation.prod(axis=1)
    return np.clip(problem.covariance[:, 0, 1] / np.where(both > 0, both, 1), -1, 1)


def _asset_load(problem: Problem) -> Array:
    return problem.deviation[:, :, None] * np.eye(problem.assets)


def _eigen(problem: Problem) -> tuple[Array, Array]:
    """The covariance's eigenvectors, as columns, and the standard deviations along them, largest first."""
    values, vectors = np.linalg.eigh(problem.covariance)
    # Signs are fixed by a direction that no symmetric contract is perpendicular to.
    vectors = vectors * np.where(_SLOPES[: problem.assets].T @ vectors < 0, -1, 1)
    return vectors[:, :, ::-1], np.sqrt(values * (values > 1e-15 * values[:, -1:]) + 0.0)[:, ::-1]


def _times(left: Array, right: Array) -> Array:
    """The product of matrices that have contracts on their last axis."""
    return (left[:, :, None] * right).sum(axis=1)


def _basis_from(direction: Array) -> Array:
    """The reflection that takes axis 0 to ±direction; it moves the other axes as little as it can."""
    identity = _IDENTITY[len(direction)]
    mirror = unit(direction + np.copysign(identity[0], direction[0]))
    return identity - 2 * mirror[:, None] * mirror


_IDENTITY = {n: np.eye(n)[:, :, None] for n in (2, 3)}
# An exercise boundary that runs along grid lines makes the error jump about from grid to grid.
# At an irrational slope the nodes sample it evenly, and the error is regular enough to extrapolate.
_SLOPES = np.array([[1], [(3 - 5**0.5) / 2], [2 - 3**0.5]])
_OBLIQUE = {n: _basis_from(unit(_SLOPES[:n])) for n in (2, 3)}
