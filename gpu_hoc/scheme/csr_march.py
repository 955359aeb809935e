"""The "csr" solver: the time march by sparse matrices. kernels/march.cuh is the twin."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backends.interface import Backend, Crew
from ..checks import Array
from .exercise import OBLIQUE_WIDTH, Obstacle
from .matrices import Factor, factors
from .records import Exercise, Stage
from .ridge import has_ridge, lift_ridges


def march(
    backend: Backend,
    contracts: Array,
    dimensions: int,
    coupled: bool,
    stages: Sequence[Stage],
    keep: int,
    crew: Crew,
) -> Array:
    """Today's values on the middle `keep` nodes of each axis, on the host. May raise StalledError."""
    xp, grid = backend.xp, stages[0]
    if contracts["spacing"].all():
        u = backend.smooth(contracts, dimensions, grid)
    else:
        u = xp.maximum(Obstacle(backend, contracts, dimensions, grid).value(1.0), 0.0)
    obstacle = None
    ridged = [row for row, contract in enumerate(contracts) if has_ridge(contract, dimensions)]
    # Only the regular step recurs; the short one that lands on a date differs each time.
    regular: list[Factor] = []
    for stage in stages:
        if (stage.points, stage.h) != (grid.points, grid.h):
            u, grid, obstacle, regular = _regrid(backend, u, grid, stage), stage, None, []
        step = (stage.explicit and regular) or factors(backend, contracts, dimensions, coupled, stage)
        regular = step if stage.explicit else regular
        if stage.exercise and obstacle is None:
            obstacle = Obstacle(backend, contracts, dimensions, stage)
        for number in range(1, stage.steps + 1):
            crew.check()
            for factor in step:
                u = factor.advance(u.ravel()).reshape(u.shape)
            if obstacle and stage.exercise == Exercise.EVERY_STEP:
                t = stage.start - number * stage.dt
                u = xp.ascontiguousarray(xp.maximum(u, obstacle.value(t)))
                for row in ridged:
                    lift_ridges(backend, contracts[row], stage, t, u[row])
        if obstacle and stage.exercise == Exercise.ON_DATE:
            width = OBLIQUE_WIDTH if dimensions > 1 and not coupled else 1.0
            u = obstacle.exercise_on_date(u, stage.start - stage.steps * stage.dt, width)
    corner = grid.points // 2 - keep // 2
    return backend.to_host(u[(slice(None), *[slice(corner, corner + keep)] * dimensions)])


def _regrid(backend: Backend, u: Any, old: Stage, new: Stage) -> Any:
    """Crops the grid and, if the spacing halves, fills the new nodes by cubic interpolation."""
    ratio = round(old.h / new.h)
    node, between = np.divmod(np.arange(new.points) - new.points // 2 + ratio * (old.points // 2), ratio)
    taps = [backend.to_device(node + offset * between) for offset in (-1, 0, 1, 2)]
    for axis in range(u.ndim - 1, 0, -1):
        a, b, c, d = (backend.xp.take(u, tap, axis=axis) for tap in taps)
        u = (9 * (b + c) - a - d) / 16
    return u
