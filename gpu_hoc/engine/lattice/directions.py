"""Diffusion as a product of short filters.

Write the covariance as Σ λ e eᵀ, with λ ≥ 0 and small integer vectors e. A step of any length is then one symmetric
filter along each e, of variance λ Δt / h². The filters commute, so there is no splitting error and nothing to solve.
"""

import functools
import math
from itertools import combinations, product

import numpy as np

from ...support.checks import Array
from ..greeks import upper_entries
from ..rules.cases import NotOnAGridError

# No direction has a larger entry than this. A matrix that would need one keeps a slightly negative λ instead.
_LONGEST = 5
# Up to this variance a filter has seven weights, which match the normal moments. Past it, it is a sampled Gaussian
# that reaches this many deviations.
_MOST_MATCHED = 1.0
_GAUSSIAN_REACH = 5.3
_NO_VARIANCE = 1e-13


def directions_for(covariance: Array) -> Array:
    """n (n + 1) / 2 vectors, as rows, whose squares span the symmetric matrices."""
    if len(covariance) == 1:
        return np.ones((1, 1), dtype=int)
    return _by_selling(covariance) if len(covariance) <= 3 else _by_linear_program(covariance)


def to_variances(directions: Array) -> Array:
    """The matrix from a covariance's upper entries to each direction's λ."""
    return np.linalg.inv(_squares(directions).T)


def decomposition(covariance: Array) -> tuple[Array, Array]:
    """Those directions and that matrix."""
    return _decomposition(covariance.tobytes(), len(covariance))


def filter_reaches(variances: Array) -> Array:
    """In cells, with a row for each step. It is 0 for a filter that would do nothing, but each step keeps one."""
    sampled = np.ceil(_GAUSSIAN_REACH * np.sqrt(np.abs(variances)))
    is_kept = (np.abs(variances) > _NO_VARIANCE) | (variances == variances.max(axis=1, keepdims=True))
    return np.where(variances > _MOST_MATCHED, sampled, 3 * is_kept).astype(int)


@functools.lru_cache(1024)
def _decomposition(entries: bytes, assets: int) -> tuple[Array, Array]:
    directions = directions_for(np.frombuffer(entries).reshape(assets, assets))
    return directions, to_variances(directions)


def _by_selling(covariance: Array) -> Array:
    """Selling's reduction: vectors that sum to zero are changed until no two of them make an acute angle."""
    n = len(covariance)
    base, pairs = np.vstack([np.eye(n, dtype=int), -np.ones(n, dtype=int)]), list(combinations(range(n + 1), 2))

    def across(base: Array) -> Array:
        """For each pair, the vector that is perpendicular to the others."""
        others = base[[[k for k in range(n + 1) if k not in pair] for pair in pairs]]
        a, b = others[:, 0], others[:, -1]
        return a[:, ::-1] * [-1, 1] if n == 2 else a[:, [1, 2, 0]] * b[:, [2, 0, 1]] - a[:, [2, 0, 1]] * b[:, [1, 2, 0]]

    while True:
        products = base @ covariance @ base.T
        i, j = max(pairs, key=products.__getitem__)
        changed = base + (2 if n == 2 else 1) * base[i]
        changed[i], changed[j] = -base[i], base[j]
        if products[i, j] < 1e-13 or np.abs(across(changed)).max() > _LONGEST:
            return across(base)
        base = changed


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
