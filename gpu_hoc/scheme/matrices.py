"""One Crank-Nicolson step for a batch, as block-diagonal CSR matrices."""

from typing import Any

import numpy as np

from ..support.checks import Array
from .arrays import Arrays
from .declarations import Stage

# A residual passes below this, relative to the values around its node.
_RESIDUAL = 2e-14
_CORRECTIONS = 8


class StalledError(ArithmeticError):
    """The true residual of a step did not come down to rounding."""


class Factor:
    """(M + dt/2 K) u' = (M - dt/2 K) u, for the whole step or for one axis of it."""

    def __init__(self, arrays: Arrays, entries: Array, gaps: Array, sides: tuple[Any, Any], solve: bool):
        """Node i's neighbour j lies gaps[j] nodes on, with weight side[contract, entries[i, j]].

        A negative entry is left out of the matrix.
        """
        self._arrays, self._count = arrays, len(sides[0])
        xp, size, present = arrays.xp, len(entries), entries >= 0
        which = arrays.to_device(entries[present])
        columns = arrays.to_device((np.arange(size, dtype=np.int32)[:, None] + gaps)[present])
        blocks = arrays.to_device(np.arange(self._count, dtype=np.int32)[:, None] * size)
        indices = (blocks + columns).ravel()
        lengths = np.tile(present.sum(axis=1), self._count)
        indptr = arrays.to_device(np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32))

        def matrix(side: Any) -> Any:
            return arrays.csr_matrix(xp.take(side, which, axis=1).ravel(), indices, indptr)

        self._explicit = matrix(sides[1])
        self._implicit = matrix(sides[0]) if solve else None
        self._magnitude = matrix(xp.abs(sides[0])) if solve else None

    def advance(self, u: Any) -> Any:
        """Takes and returns the batch as one flat vector.

        The library solver sees only the correction to a warm start, scaled to one for each contract.
        So it never starts from an exact solution or a tiny right-hand side, on which such solvers break
        down, and a large contract cannot hide a small one in their single norm. Its verdict is not used.
        """
        rhs = self._explicit @ u
        if self._implicit is None or self._magnitude is None:
            return rhs
        xp, blocks = self._arrays.xp, (self._count, -1)
        bound = (_RESIDUAL * (1 + self._magnitude @ xp.abs(u))).reshape(blocks)
        for _ in range(_CORRECTIONS):
            residual = (rhs - self._implicit @ u).reshape(blocks)
            excess = xp.abs(residual) / bound
            worst = self._arrays.to_host(excess.max(axis=1))
            if (worst <= 1).all():
                return u
            if not np.isfinite(worst).all():
                break
            # Rounding at large nodes must not drown what is left at small ones.
            residual = xp.where(excess > 0.1, residual, 0.0)
            size = xp.maximum(xp.abs(residual).max(axis=1, keepdims=True), 1e-300)
            rtol = max(0.02 / worst.max(), 1e-13)
            correction = self._arrays.iterate(self._implicit, (residual / size).ravel(), rtol)
            u = u + (correction.reshape(blocks) * size).ravel()
        raise StalledError


def factors(arrays: Arrays, contracts: Array, dimensions: int, asset_axes: bool, stage: Stage) -> list[Factor]:
    """In asset axes, one nine-point factor; in principal axes, a three-point factor for each axis.

    Along an edge the one-dimensional scheme holds, and corners keep their values.
    """
    xp, n = arrays.xp, stage.points
    correlation, compact = (arrays.to_device(contracts[name]) for name in ("correlation", "compact"))
    b0, b1 = (arrays.to_device(drift) for drift in contracts["drift"].T)
    # The table's columns: 0 the identity, 1-3 and 4-6 the schemes along axes 0 and 1, 7-15 the plane.
    parts = [arrays.stencil(stage.h, correlation, b, b1, 0.0, compact) for b in (b0, b1)]
    parts = [(mass[:, 1], stiffness[:, 1]) for mass, stiffness in parts]
    parts.append(arrays.stencil(stage.h, correlation, b0, b1, 1.0, compact))
    one = xp.ones((len(contracts), 1))
    implicit, explicit = (
        xp.concatenate([one, *((m + half * k).reshape(len(contracts), -1) for m, k in parts)], axis=1)
        for half in (stage.dt / 2, -stage.dt / 2)
    )
    offsets = np.arange(-1, 2, dtype=np.int32)
    if asset_axes:
        entries = np.full((n, n, 3, 3), -1, dtype=np.int32)
        entries[:, :, 1, 1] = 0
        entries[:: n - 1, 1:-1, 1, :] = 2 + offsets
        entries[1:-1, :: n - 1, :, 1] = 5 + offsets
        entries[1:-1, 1:-1] = np.arange(7, 16).reshape(3, 3)
        gaps = (n * offsets[:, None] + offsets).ravel()
        return [Factor(arrays, entries.reshape(-1, 9), gaps, (implicit, explicit), solve=True)]
    line = np.tile(2 + offsets, (n, 1))
    line[:: n - 1] = -1, 0, -1
    return [
        Factor(
            arrays,
            np.broadcast_to(line[:, None], (n ** (dimensions - 1 - axis), n, n**axis, 3)).reshape(-1, 3),
            offsets * n**axis,
            (implicit, explicit),
            solve=not stage.explicit,
        )
        for axis in range(dimensions)
    ]
