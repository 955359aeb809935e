"""An American price with its derivatives in x, and its slopes in the factor loadings and the interest.

The adjoint march of kernels/adjoint/ gives all the slopes for about the work of one more price. Bumps give the same
ones on the csr solver, and on a grid whose tape would not fit in memory or in one launch of a GPU.
"""

from dataclasses import dataclass

import numpy as np

from ...backends.tasks import Marches, results
from ...scheme.declarations import Stage
from ...support.checks import Array
from ..solve import Engine
from .problem import Problem
from .refine import Request

# Of a loading, over the widest deviation.
_BUMP = 1e-6


@dataclass(frozen=True)
class WithSlopes:
    """The results at the spot, then the slopes in each loading by rows, and last that in the interest."""

    engine: Engine
    problem: Problem
    contracts: Array

    @property
    def width(self) -> int:
        return results(self.engine.dimensions, True) + self.engine.dimensions**2 + 1

    def affordable(self, stages: list[Stage]) -> bool:
        return self.engine.affords(stages)

    def __call__(self, requests: list[Request]) -> list[Array]:
        taped = [self.engine.tapes(stages) for _, stages in requests]
        adjoint, others = ([each for each, tape in zip(requests, taped, strict=True) if tape == way] for way in (1, 0))
        groups = [Marches(self.contracts.take(rows, axis=0), stages) for rows, stages in adjoint]
        found = iter(self.by_bumps(others) if others else ()), iter(self.engine.with_slopes(groups) if groups else ())
        return [next(found[tape]) for tape in taped]

    def by_bumps(self, requests: list[Request]) -> list[Array]:
        n, sizes = self.engine.dimensions, np.empty((len(self.problem), self.engine.dimensions**2 + 1))
        sizes[:, :-1], sizes[:, -1] = _BUMP * self.problem.widest[:, None], interest_bump(self.problem)
        contracts = np.repeat(self.contracts, n * n + 2, axis=1)
        for entry, (k, axis) in enumerate(np.ndindex(n, n)):
            one, bump = contracts[:, 1 + entry], sizes[:, entry]
            one["growth"][:, k] -= bump * (one["loadings"][:, k, axis] + bump / 2)
            one["loadings"][:, k, axis] += bump
        contracts["growth"][:, -1, n] -= sizes[:, -1]
        groups = [
            Marches(contracts.take(rows, axis=0).reshape(-1, 1), [stage._replace(soft=True) for stage in stages])
            for rows, stages in requests
        ]
        found = []
        for values, (rows, _) in zip(self.engine.at_spots(groups, True), requests, strict=True):
            values = values.reshape(len(rows), n * n + 2, -1)
            found.append(np.hstack([values[:, 0], (values[:, 1:, 0] - values[:, :1, 0]) / sizes[rows]]))
        return found


def parts_of(found: Array, n: int) -> tuple[Array, Array, Array]:
    """The results at the spot, the slopes in the loadings as matrices, and that in the interest."""
    return found[..., : -n * n - 1], found[..., -n * n - 1 : -1].reshape(*found.shape[:-1], n, n), found[..., -1]


def interest_bump(problem: Problem) -> Array:
    """As the rate leaves zero, early exercise can begin to pay, and rho then turns faster than any bump can follow.

    So a bump is small beside the rate, and at zero it goes the way that adds nothing to the cost of waiting.
    """
    size = np.clip(1e-5 * problem.widest, 1e-7, None)
    at_zero = np.where(problem.sign * problem.strike < 0, -size, size)
    return np.where(np.abs(problem.interest) < 1e-9, at_zero, np.minimum(size, np.abs(problem.interest) / 100))
