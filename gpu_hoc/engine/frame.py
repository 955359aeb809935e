"""Chooses each contract's coordinates, ln S = c + v t + B x, and what goes with them.

The drift always goes into v. In principal axes B Bᵀ is the covariance, which leaves B free to rotate.
Axis 0 is turned to cross every kink, since the smoothing is exact along that axis only.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ..checks import Array
from ..scheme.records import CONTRACT, Payoff
from .problem import Problem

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

    def following(self, bumped: Problem) -> "Frame":
        """The same grid for a nearby covariance, so that the price changes smoothly."""
        if self.rotation is None:
            return replace(self, load=_asset_load(bumped))
        load, vectors = _principal_load(bumped)
        return replace(self, load=load @ vectors.swapaxes(1, 2) @ self.rotation)


def choose_frame(problem: Problem, coupled: bool, tol: float) -> Frame:
    size = np.abs(problem.forward[:, :-1])
    # Only a term that the holder receives makes the payoff grow towards the edges.
    unbounded = problem.sign[:, None] * problem.forward[:, :-1] > 0
    margin = 1 if problem.early else 10
    tail = np.sqrt(2 * np.log(margin * np.maximum(size.max(axis=1), 1) / min(tol, 1e-4)))
    radius = np.ceil(4 * (tail + (problem.deviation * unbounded).max(axis=1))) / 4

    if coupled:
        load = _asset_load(problem)
        return Frame(load, None, _spacing(problem, load, np.zeros(len(problem)), tol), radius)
    load, vectors = _principal_load(problem)
    if problem.assets == 1:
        return Frame(load, vectors, np.ones((len(problem), 2)), radius)
    normals = _kink_normals(problem, load)
    turn = _basis_from(_crossing_direction(problem, normals))
    # With a nearly singular covariance no direction crosses well, but little varies off the major axis.
    options = [turn, np.broadcast_to(np.eye(problem.assets), turn.shape)]
    spacings = [_spacing(problem, load @ q, _crossing(problem, normals, q[:, :, :1])[:, 0], tol) for q in options]
    major = spacings[1].prod(axis=1) > spacings[0].prod(axis=1)
    turn = np.where(major[:, None, None], options[1], turn)
    spacing = np.where(major[:, None], spacings[1], spacings[0])
    if problem.early:
        turn = turn @ _OBLIQUE[problem.assets]
        spacing = _spacing(problem, load @ turn, _crossing(problem, normals, turn[:, :, :1])[:, 0], tol)
    return Frame(load @ turn, vectors @ turn, spacing, radius)


def records(problem: Problem, frame: Frame) -> Array:
    """The contracts as the back ends take them."""
    n, deviation = problem.assets, problem.deviation
    out = np.zeros(len(problem), CONTRACT)
    out["amount"][:, :n], out["amount"][:, n] = problem.side * problem.spot, -problem.strike
    out["growth"][:, :n], out["growth"][:, n] = -problem.payout - deviation**2 / 2, -problem.interest
    out["load"][:, :n, :n] = frame.load
    out["payoff"], out["sign"], out["spacing"], out["compact"] = problem.payoff, problem.sign, frame.spacing, 1
    if frame.rotation is None:
        out["correlation"] = pair_correlation(problem)
    return out


def pair_correlation(problem: Problem) -> Array:
    both = problem.deviation.prod(axis=1)
    return np.clip(problem.covariance[:, 0, 1] / np.where(both > 0, both, 1), -1, 1)


def _asset_load(problem: Problem) -> Array:
    return problem.deviation[:, :, None] * np.eye(problem.assets)


def _principal_load(problem: Problem) -> tuple[Array, Array]:
    """B along the covariance's eigenvectors, largest first, and those eigenvectors."""
    values, vectors = np.linalg.eigh(problem.covariance)
    values, vectors = values[:, ::-1], vectors[:, :, ::-1]
    values = np.where(values > 1e-15 * values[:, :1], values, 0)
    return vectors * np.sqrt(values)[:, None, :], vectors


def _unit(vectors: Array) -> Array:
    length = np.sqrt(np.einsum("...i,...i->...", vectors, vectors))[..., None]
    return vectors / np.where(length > 0, length, 1)


def _kink_normals(problem: Problem, load: Array) -> Array:
    """Unit vectors that span the normals of the kinks: (count, pairs, axes).

    Two terms balance on a plane, normal to the difference of their loads. Those planes are the kinks of
    a max or min. A basket's kink is curved, but its normal is a positive mix of the normals from each
    negative term to each positive one.
    """
    n = problem.assets
    first, second = np.array(list(combinations(range(n + 1), 2))).T
    load = np.concatenate([load, np.zeros((len(problem), 1, n))], axis=1)
    normals, side = load[:, first] - load[:, second], np.sign(problem.forward)
    if problem.payoff == Payoff.BASKET:
        normals = normals * (side[:, first] * (side[:, first] == -side[:, second]))[..., None]
    present = np.abs(normals).max(axis=2) > 1e-13 * np.abs(load).max(axis=(1, 2))[:, None]
    # Pairs that make no kink repeat one that does. A basket has at most two or four that do.
    kept = (n + 1) ** 2 // 4 if problem.payoff == Payoff.BASKET else len(first)
    order = np.argsort(~present, axis=1, kind="stable")[:, :kept]
    rows = np.arange(len(problem))[:, None]
    order = np.where(present[rows, order], order, order[:, :1])
    return _unit(np.where(present[rows, order][..., None], normals[rows, order], np.eye(n)[0]))


def _crossing(problem: Problem, normals: Array, directions: Array) -> Array:
    """The least cosine between each column of `directions` and any kink's normal."""
    cosine = normals @ directions
    if problem.payoff != Payoff.BASKET:
        return np.abs(cosine).min(axis=1)
    return np.maximum(np.maximum(cosine.min(axis=1), -cosine.max(axis=1)), 0)


def _crossing_direction(problem: Problem, normals: Array) -> Array:
    """The direction that crosses all kinks most squarely: (count, axes)."""
    if problem.payoff != Payoff.BASKET:
        return _FAN[problem.assets][_crossing(problem, normals, _FAN[problem.assets].T).argmax(axis=1)]
    if problem.assets == 2:
        return _unit(normals.sum(axis=1))
    # The centre of the narrowest cone around the normals is equally far from two or three of them.
    each = normals.swapaxes(0, 1)
    centres = [a + b for a, b in combinations(each, 2)]
    centres += [np.cross(b - a, c - a) for a, b, c in combinations(each, 3)]
    candidates = _unit(np.stack(centres, axis=1))
    best = _crossing(problem, normals, candidates.swapaxes(1, 2)).argmax(axis=1)
    return candidates[np.arange(len(problem)), best]


def _basis_from(direction: Array) -> Array:
    """The reflection that takes axis 0 to ±direction; it moves the other axes as little as it can."""
    mirror = direction * np.where(direction[:, :1] < 0, -1, 1)
    mirror[:, 0] += 1
    mirror = _unit(mirror)
    return np.eye(direction.shape[1]) - 2 * mirror[:, :, None] * mirror[:, None, :]


def _spacing(problem: Problem, load: Array, cosine: Array, tol: float) -> Array:
    """How far apart quadrature lines may lie: where the trapezoid rule's error meets its budget."""
    budget = tol * UNSEEN / 2
    size = np.abs(problem.forward[:, :-1])
    # At worst a kink runs along the lines, and the error is spacing²/12 times its jump in slope.
    jump = 0.4 * np.einsum("nk,nka->na", size, np.abs(load[:, :, 1:]))
    worst_case = np.sqrt(12 * budget / np.maximum(jump, 1e-30))
    # Where the lines cross the kink, the error falls like a Gaussian in cosine / spacing, and
    # exponentially in the distance over which the kink bends.
    digits = np.log(np.maximum(size.max(axis=1), 1) * 0.05 / min(budget, 1e-6))
    steepest = np.maximum(problem.deviation.max(axis=1), 1e-30)
    crossing = 2 * np.pi * cosine / np.sqrt(2 * digits)
    if problem.payoff == Payoff.BASKET:
        crossing = np.minimum(crossing, 2 * np.pi * 0.8 / (digits * steepest))
    else:
        # Where kinks meet, the second derivative across the lines jumps.
        corner = 200 * budget * cosine / (np.maximum(size.max(axis=1), 1e-30) * steepest)
        crossing = np.minimum(crossing, np.cbrt(corner))
    spacing = np.ones((len(problem), 2))
    spacing[:, : problem.assets - 1] = np.clip(np.maximum(worst_case, crossing[:, None]), 1e-6, 1)
    return spacing


def _fan(count: int, spiral: int = 0) -> Array:
    """Directions on the half circle of the two major axes, and a spiral of them on the half sphere."""
    angle = np.pi * np.arange(count) / count
    flat = np.stack([np.cos(angle), np.sin(angle)], axis=1)
    if not spiral:
        return flat
    height, angle = (np.arange(spiral) + 0.5) / spiral, np.pi * (3 - 5**0.5) * np.arange(spiral)
    ring = np.sqrt(1 - height**2)
    dome = np.stack([ring * np.cos(angle), ring * np.sin(angle), height], axis=1)
    return np.vstack([np.pad(flat, ((0, 0), (0, 1))), dome])


_FAN = {2: _fan(32), 3: _fan(32, 128)}
# An exercise boundary that runs along grid lines makes the error jump about from grid to grid.
# At an irrational slope the nodes sample it evenly, and the error is regular enough to extrapolate.
_OBLIQUE = {
    len(slopes): _basis_from(_unit(np.array([slopes])))[0]
    for slopes in ((1, (3 - 5**0.5) / 2), (1, (3 - 5**0.5) / 2, 2 - 3**0.5))
}
