"""The payoff convolved with Kreiss's kernel Φ₄; kernels/smoothing.cuh is the twin.

Along axis 0 the integral is split at every kink. Clear of a kink the convolution only scales each
exponential term, so Gauss quadrature is needed in the kink's own cell alone. Across axis 0 the result
is sampled on evenly spaced lines, as close together as the shape of the contract's kink demands.
"""

import math
from collections.abc import Callable

import numpy as np

from ..support.checks import Array
from .declarations import MARGIN, Stage
from .payoff import Payoff
from .phi4 import phi4, spline
from .records import nodes

_nodes, _weights = np.polynomial.legendre.leggauss(4)
GAUSS_NODES, GAUSS_WEIGHTS = (_nodes + 1) / 2, _weights / 2
# The nodes whose kernel covers a cell, counted from the cell's start.
OFFSETS = np.arange(-2, 4)
_VALUES_AT_ONCE = 1 << 20


def smoothed_payoff(contract: np.void, dimensions: int, stage: Stage) -> Array:
    """One contract's values at maturity, of shape (points,) * dimensions."""
    terms = dimensions + 1
    loadings = np.vstack([contract["loadings"][:dimensions], np.zeros(3)])
    start = nodes(stage)[0] - MARGIN * stage.h
    amount = contract["amount"][:terms] * np.exp(contract["growth"][:terms] + loadings[:, 0] * start)
    (x1, weights1), (x2, weights2) = (
        _lines_across(stage, contract["spacing"][axis - 1]) if axis < dimensions else (np.zeros(1), np.eye(1))
        for axis in (1, 2)
    )
    total = np.zeros((len(weights2), len(weights1), stage.points))
    across = min(len(x1), _VALUES_AT_ONCE // stage.points + 1)
    deep = _VALUES_AT_ONCE // (across * stage.points) + 1
    for first2 in range(0, len(x2), deep):
        for first1 in range(0, len(x1), across):
            part1, part2 = slice(first1, first1 + across), slice(first2, first2 + deep)
            shift = x2[part2, None, None] * loadings[:, 2] + x1[part1, None] * loadings[:, 1]
            lines = (amount * np.exp(shift)).reshape(-1, terms)
            values = _smooth_lines(contract, lines, loadings[:, 0] * stage.h, stage)
            values = values.reshape(*shift.shape[:2], stage.points)
            total += np.tensordot(weights2[:, part2], weights1[:, part1] @ values, axes=1)
    return total.reshape((stage.points,) * dimensions)


def _kernel(stage: Stage) -> Callable[[Array], Array]:
    """American exercise would clip the negative lobes of Φ₄, at a cost of order h²."""
    return spline if stage.head_start else phi4


def _lines_across(stage: Stage, spacing: float) -> tuple[Array, Array]:
    """The lines' coordinates on one axis, and each node's weights for them: (points, lines)."""
    per_cell = max(math.ceil(stage.h / spacing), 1)
    cell, line = np.divmod(np.arange((stage.points + 2 * MARGIN - 1) * per_cell), per_cell)
    share = _kernel(stage)(np.arange(per_cell) / per_cell - OFFSETS[:, None]) / per_cell
    # This gives the rule the fourth moment of the kernel, so that the error's h⁴ term does not depend on it.
    share[:, 0] -= np.array([1, -4, 6, -4, 1, 0]) / (720 * float(per_cell) ** 4)
    weights = np.zeros((stage.points + 10, len(cell)))
    weights[cell + 2 + OFFSETS[:, None], np.arange(len(cell))] = share[:, line]
    return nodes(stage)[0] + (cell - MARGIN + line / per_cell) * stage.h, weights[5:-5]


def _smooth_lines(contract: np.void, amount: Array, slope: Array, stage: Stage) -> Array:
    """The payoff on each line, smoothed along it: (lines, points)."""
    points, kernel = stage.points, _kernel(stage)
    cells = points + 2 * MARGIN - 1
    starts, pieces = Payoff.of(contract).pieces(contract["sign"], amount, slope, cells)

    def integral(first_cell: int, node: Array) -> Array:
        """Of each term times a node's kernel, from `first_cell` on: (terms, nodes)."""
        z = np.add.outer(np.arange(first_cell, 6), GAUSS_NODES).ravel()
        return np.exp(np.outer(slope, z)) * np.resize(GAUSS_WEIGHTS, len(z)) @ kernel(z[:, None] - node)

    clear = integral(-MARGIN, np.zeros(1)) * np.exp(np.outer(slope, np.arange(points) + MARGIN))
    later = integral(1, OFFSETS)
    padded = np.zeros((len(amount), points + 11))
    values = padded[:, 5 : 5 + points]
    values += pieces[:, 0] @ clear
    for kink in range(1, pieces.shape[1]):
        jumps = pieces[:, kink] - pieces[:, kink - 1]
        rows = np.flatnonzero(jumps.any(axis=1) & (starts[:, kink] < cells))
        jump, cell = jumps[rows], starts[rows, kink].astype(int)
        values[rows] += (jump @ clear) * (np.arange(points) > cell[:, None])
        jump = jump * np.exp(np.outer(cell, slope))
        rest = (cell + 1 - starts[rows, kink])[:, None]
        z = 1 - rest * (1 - GAUSS_NODES)
        weight = rest * GAUSS_WEIGHTS * (jump[:, None] * np.exp(z[..., None] * slope)).sum(axis=-1)
        near = jump @ later + (weight[..., None] * kernel(z[..., None] - OFFSETS)).sum(axis=1)
        padded[rows[:, None], cell[:, None] + OFFSETS + 2] += near
    return values
