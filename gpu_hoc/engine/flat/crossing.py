"""The geometry of a payoff's kinks: which direction crosses them, and how closely lines must follow it.

Contracts lie on the last axis here, where NumPy handles short vectors fastest.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...scheme.declarations import FAN, FAN_CIRCLE
from ...support.checks import Array
from .problem import Problem

_PAIRS = {n: np.array(list(combinations(range(n + 1), 2))).T for n in (2, 3)}
_FAN = {2: np.reshape(FAN, (-1, 3))[:FAN_CIRCLE, :2], 3: np.reshape(FAN, (-1, 3))}
_ALONG_KINK = np.linspace(-1, 1, 65)[:, None]
# The error of the quadrature across the lines. The `promise` audit sets these, here and in their kernel.
_PEAK_DENSITY = 0.4
_CROSSING_COST = 0.05  # over the scale, before it falls as a Gaussian
_MOST_FOR_CROSSING = 1e-6
_BEND_ROOM = 1.6  # how far a basket's kink is analytic, over π / the widest deviation
_CORNER_GAIN = 200  # a corner costs spacing³ over this


def unit(vectors: Array) -> Array:
    """Scales (..., axes, count) to length one; zero stays zero."""
    return vectors / np.maximum(np.sqrt((vectors * vectors).sum(axis=-2, keepdims=True)), 1e-300)


def kink_normals(problem: Problem, loadings: Array) -> Array:
    """Unit vectors that span the normals of the kinks, (pairs, axes, count), from loadings[asset, axis].

    Two terms balance on a plane, normal to the difference of their factor loadings. Those planes are the kinks of
    a max or min. A basket's kink is curved, but its normal is a positive mix of the normals from each
    negative term to each positive one. A pair that makes no kink gives zero.
    """
    first, second = _PAIRS[problem.assets]
    loadings = np.concatenate([loadings, 0 * loadings[:1]])
    normals = loadings[first] - loadings[second]
    keep = np.abs(normals).max(axis=1) > 1e-13 * problem.widest
    if problem.payoff.underlying.curved:
        side = np.sign(problem.forward.T)
        keep = keep * side[first] * (side[first] == -side[second])
    return unit(normals * keep[:, None])


class Kinks(NamedTuple):
    """At each kink two amounts balance. All is of the log of their ratio, at the forwards."""

    gap: Array  # (count, kinks)
    gradient: Array  # in the log spots: (count or 1, kinks, assets)
    deviation: Array

    @property
    def distance(self) -> Array:
        return np.asarray(np.abs(self.gap) / np.maximum(self.deviation, 1e-100))


def kinks_of(problem: Problem) -> Kinks:
    forward, n = problem.forward, problem.assets
    if problem.payoff.underlying.curved:
        gains, losses = np.maximum(forward, 0), np.maximum(-forward, 0)
        one, other = (np.maximum(side.sum(axis=1, keepdims=True), 1e-300) for side in (gains, losses))
        normals = (gains / one - losses / other)[:, None, :n]
    else:
        first, second = np.triu_indices(n + 1, 1)
        sizes, axes = np.maximum(forward * np.append(np.ones(n), -1), 1e-300), np.eye(n + 1, n)
        one, other, normals = sizes[:, first], sizes[:, second], (axes[first] - axes[second])[None]
    return _across(problem, np.log(one) - np.log(other), normals)


def corners_of(problem: Problem) -> Kinks:
    """Where three or more terms of a max or min balance, each as the mix of its kinks that varies least.

    At a singular covariance that mix may not vary at all, and gamma then jumps as the spot passes it. Gaps are at the
    medians.
    """
    n, logs = problem.assets, np.log(np.maximum(np.abs(problem.forward), 1e-300))
    logs[:, :n] -= problem.deviation**2 / 2
    mixes = []
    for first, *others in (terms for size in range(3, n + 2) for terms in combinations(range(n + 1), size)):
        kinks = np.eye(n + 1)[others] - np.eye(n + 1)[first]
        mixes.append(np.linalg.eigh(kinks[:, :n] @ problem.covariance @ kinks[:, :n].T)[1][:, :, 0] @ kinks)
    mix = np.stack(mixes, axis=1)
    return _across(problem, (mix * logs[:, None]).sum(axis=-1), mix[..., :n])


def _across(problem: Problem, gap: Array, gradient: Array) -> Kinks:
    variance = (gradient @ problem.covariance * gradient).sum(axis=-1)
    return Kinks(gap, gradient, np.sqrt(np.maximum(variance, 0)))


def normal_at_spot(problem: Problem, loadings: Array) -> Array:
    """The gradient in x of the basket, or of the leading asset, at the forwards: (axes, count)."""
    weights = problem.payoff.underlying.normal(problem.forward[:, :-1]).T
    return (weights[:, None] * loadings).sum(axis=0)


def least_cosine(problem: Problem, normals: Array, directions: Array) -> Array:
    """Between directions[..., axes, count] and any kink's normal; 0 if a kink can lie along them."""
    cosine = (normals * directions[..., None, :, :]).sum(axis=-2)
    absent = ~normals.any(axis=1)
    if not problem.payoff.underlying.curved:
        return (np.abs(cosine) + absent).min(axis=-2)
    return np.maximum(np.maximum((absent + cosine).min(axis=-2), (absent - cosine).min(axis=-2)), 0)


def least_cosine_within(problem: Problem, loadings: Array, radius: Array) -> Array:
    """Between axis 0 and the kink of a basket of two, as far as it lies within `radius` deviations along each axis.

    A kink that bends can run along axis 0 somewhere, but seldom where the spot can reach. It is followed in pieces.
    """
    (one, other), median = loadings, problem.forward.T.copy()
    median[:2] *= np.exp(-(problem.deviation.T**2) / 2)
    log_ratio = _ALONG_KINK * radius * np.linalg.norm(one - other, axis=0)
    first = median[0] * np.exp(log_ratio)
    # Where no level of the second asset would meet the strike, the kink has gone off to infinity.
    level = np.clip(-(first + median[1]) / np.copysign(np.abs(median[2]) + 1e-30, median[2]), 1e-30, None)
    variances, vectors = np.linalg.eigh(problem.covariance)
    by_first, by_second = vectors.transpose(1, 2, 0)[:, :, None].copy()
    place = by_first * log_ratio - (by_first + by_second) * np.log(level)
    # Between its ends a piece bulges by no more than this.
    bulge = (log_ratio[1] - log_ratio[0]) ** 2 / 8
    reach = (radius * np.sqrt(np.maximum(variances.T, 0)) + bulge)[:, None]
    low, high = np.minimum(place[:, 1:], place[:, :-1]), np.maximum(place[:, 1:], place[:, :-1])
    inside = ((low <= reach) & (high >= -reach)).all(axis=0)
    cosine = unit(first[:, None] * one + median[1] * other)[:, 0]
    on_piece = np.minimum(np.abs(cosine[1:]), np.abs(cosine[:-1])) * (cosine[1:] * cosine[:-1] > 0)
    return np.where(inside, on_piece, 1).min(axis=0)


def best_direction(problem: Problem, normals: Array) -> Array:
    """The direction that crosses all kinks most squarely: (axes, count)."""
    if not problem.payoff.underlying.curved:
        fan = _FAN[problem.assets]
        return fan[least_cosine(problem, normals, fan[:, :, None]).argmax(axis=0)].T
    if problem.assets == 2:
        return unit(normals.sum(axis=0))
    # The centre of the narrowest cone around the normals is equally far from two or three of them.
    a, b = normals[np.array(list(combinations(range(len(normals)), 2))).T]
    p, q, r = normals[np.array(list(combinations(range(len(normals)), 3))).T]
    centres = unit(np.concatenate([a + b, np.cross(q - p, r - p, axis=1)]))
    return centres[least_cosine(problem, normals, centres).argmax(axis=0), :, np.arange(len(problem))].T


def line_spacing(problem: Problem, loadings: Array, cosine: Array | float, budget: float) -> Array:
    """How far apart quadrature lines may lie on axes 1 and up, for the trapezoid rule to meet `budget`."""
    size = np.minimum(np.abs(problem.forward.T[:-1]), problem.largest)
    # At worst a kink runs along the lines, and the error is spacing²/12 times its jump in slope.
    jump = (size[:, None] * np.abs(loadings[:, 1:])).sum(axis=0)
    worst_case = np.sqrt(12 * budget / _PEAK_DENSITY / (jump + 1e-30))
    # Where the lines cross the kink, the error falls like a Gaussian in cosine / spacing, and
    # exponentially in the distance over which the kink bends.
    digits = np.log(problem.largest * (_CROSSING_COST / min(budget, _MOST_FOR_CROSSING)))
    crossing, widest = 2**0.5 * np.pi * cosine / np.sqrt(digits), problem.widest + 1e-30
    if problem.payoff.underlying.curved:
        crossing = np.minimum(crossing, _BEND_ROOM * np.pi / (digits * widest))
    else:
        # Where kinks meet, the second derivative across the lines jumps.
        crossing = np.minimum(crossing, np.cbrt(_CORNER_GAIN * budget * cosine / (problem.largest * widest)))
    return np.minimum(np.maximum(np.maximum(worst_case, crossing), 1e-6), 1)
