"""Diffusion as a product of short filters.

Write the covariance as Σ λ e eᵀ, with λ ≥ 0 and small integer vectors e. A step of any length is then one symmetric
filter along each e, of variance λ Δt / h². The filters commute, so there is no splitting error and nothing to solve.
"""

import functools
import math
from itertools import combinations, product

import numpy as np

from ...support.checks import Array
from ...support.lanes import agreed, alike
from ..greeks import upper_entries
from ..rules.cases import NotOnAGridError
from .numbers import Multiple

# No direction has a larger entry than this. A matrix that would need one keeps a slightly negative λ instead.
_LONGEST = 5
# Up to this variance a filter has seven weights, which match the normal moments. Past it, it is a sampled Gaussian
# that reaches this many deviations.
_MOST_MATCHED = 1 + 1e-9
_MATCHED_REACH = 3
_GAUSSIAN_REACH = 5.3
_NO_VARIANCE = 1e-13
_SAME_ANGLE = 1e-13


def directions_for(covariance: Array) -> Array:
    """n (n + 1) / 2 vectors, as rows, whose squares span the symmetric matrices."""
    if len(covariance) == 1:
        return np.ones((1, 1), dtype=int)
    return _by_selling(covariance[None])[1][0] if len(covariance) <= 3 else _by_linear_program(covariance)


def kinds_of_directions(covariances: Array) -> Array:
    """A number for each matrix. Those that have the same one have the same directions."""
    if covariances.shape[-1] in (2, 3):
        return _by_selling(covariances)[0]
    return np.unique(covariances, axis=0, return_inverse=True)[1].ravel()


def to_variances(directions: Array) -> Array:
    """The matrix from a covariance's upper entries to each direction's λ."""
    return np.linalg.inv(_squares(directions).T)


def decomposition(covariances: Array) -> tuple[Array, Array]:
    """Those directions and that matrix, on which the contracts must agree."""
    if len(covariances) > 1:
        agreed(kinds_of_directions(covariances))
    return _decomposition(covariances[0].tobytes(), covariances.shape[-1])


def filter_reaches(variances: Multiple, steps: int) -> list[tuple[Array, Array]]:
    """The contracts that have the same reaches; and those reaches, with a row for each step.

    They are in cells. That of a filter that would do nothing is 0, but each step keeps one.
    """
    values, rows, scales = variances.values, np.asarray(variances.rows), np.asarray(variances.scales)
    parts = [np.arange(values.shape[1])]
    if values.shape[1] > 1:
        least, most = scales * values.min(axis=1)[rows], scales * values.max(axis=1)[rows]
        (may_differ,) = ((_reaches(least) != _reaches(most)) | (least < -_NO_VARIANCE)).nonzero()
        if len(may_differ):
            filters = np.column_stack([rows, scales])[may_differ]
            chosen = may_differ[np.unique(filters, axis=0, return_index=True)[1]]
            parts = alike(_reaches(scales[chosen, None] * values[rows[chosen]]).T)
    reaches = _reaches(scales * values[:, [own[0] for own in parts]][rows].T).reshape(len(parts), steps, -1)
    reaches[~reaches.any(axis=2), 0] = _MATCHED_REACH
    return list(zip(parts, reaches, strict=True))


def _reaches(variances: Array) -> Array:
    sizes = np.abs(variances)
    sampled = np.ceil(_GAUSSIAN_REACH * np.sqrt(sizes))
    return np.where(variances > _MOST_MATCHED, sampled, _MATCHED_REACH * (sizes > _NO_VARIANCE)).astype(int)


@functools.lru_cache(1024)
def _decomposition(entries: bytes, assets: int) -> tuple[Array, Array]:
    directions = directions_for(np.frombuffer(entries).reshape(assets, assets))
    return directions, to_variances(directions)


def _by_selling(covariances: Array) -> tuple[Array, list[Array]]:
    """Selling's reduction: vectors that sum to zero are changed until no two of them make an acute angle.

    Returns a number for each matrix, and the directions that each number stands for.
    """
    count, n = covariances.shape[:2]
    pairs, entries = np.array(list(combinations(range(n + 1), 2))), covariances.reshape(count, -1)
    kinds, found = np.empty(count, dtype=int), dict[tuple[tuple[int, ...], ...], int]()
    left = [(np.vstack([np.eye(n, dtype=int), -np.ones(n, dtype=int)]), np.arange(count))]
    while left:
        base, rows = left.pop()
        products = (base[pairs[:, 0], :, None] * base[pairs[:, 1], None]).reshape(len(pairs), -1) @ entries[rows].T
        # Rounding must not choose between equal angles.
        largest = products.max(axis=0)
        choices = np.where(largest > _SAME_ANGLE, (products >= largest - _SAME_ANGLE).argmax(axis=0), len(pairs))
        for choice in np.bincount(choices).nonzero()[0].tolist():
            own = rows[choices == choice]
            if choice < len(pairs) and np.abs(_across(changed := _reflected(base, *pairs[choice]))).max() <= _LONGEST:
                left.append((changed, own))
            else:
                kinds[own] = found.setdefault(_in_order(_across(base)), len(found))
    return kinds, list(map(np.array, found))


def _reflected(base: Array, i: int, j: int) -> Array:
    changed = base + (2 if len(base) == 3 else 1) * base[i]
    changed[i], changed[j] = -base[i], base[j]
    return np.asarray(changed)


def _across(base: Array) -> Array:
    """For each pair of its vectors, the one that is perpendicular to the others."""
    others = base[list(combinations(range(len(base)), len(base) - 2)), :]
    a, b = others[:, 0], others[:, -1]
    if len(base) == 3:
        return np.asarray(a[:, ::-1] * [-1, 1])
    return np.asarray(a[:, [1, 2, 0]] * b[:, [2, 0, 1]] - a[:, [2, 0, 1]] * b[:, [1, 2, 0]])


def _in_order(directions: Array) -> tuple[tuple[int, ...], ...]:
    """Whichever way the reduction reached them."""
    both_ways = zip(map(tuple, directions.tolist()), map(tuple, (-directions).tolist()), strict=True)
    return tuple(sorted(map(max, both_ways)))


def _by_linear_program(covariance: Array) -> Array:
    """Voronoi's decomposition, which has the largest Σ λ."""
    from scipy.optimize import linprog  # SciPy's optimiser takes longer to load than most prices take

    n = len(covariance)
    for longest in (1, 2):
        candidates = np.array(
            [e for e in product(range(-longest, longest + 1), repeat=n) if e > (0,) * n and math.gcd(*e) == 1]
        )
        found = linprog(-np.ones(len(candidates)), A_eq=_squares(candidates).T, b_eq=covariance[np.triu_indices(n)])
        if found.success:
            chosen: list[Array] = []
            for e in candidates[np.lexsort([np.abs(candidates).sum(axis=1), found.x < 1e-12])]:
                if len(chosen) < n * (n + 1) // 2 and np.linalg.matrix_rank(_squares(np.array([*chosen, e]))) > len(
                    chosen
                ):
                    chosen.append(e)
            return np.array(chosen)
    raise NotOnAGridError("a nearly singular correlation matrix on more than three assets")


def _squares(directions: Array) -> Array:
    first, second = upper_entries(directions.shape[1])
    return (directions[:, first] * directions[:, second]).astype(float)
