"""The lattice march by sparse matrices; kernels/lattice.cuh is the twin, and says what each pass does."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ..support.checks import Array
from .arrays import Arrays, ThreadBudget
from .declarations import CARDINAL_STEP, LATTICE_TAPS, LatticeShape, Pass, PassKind

_HALF = LATTICE_TAPS // 2
_STEP = np.reshape(CARDINAL_STEP, (_HALF, LATTICE_TAPS + 1))


class Program(NamedTuple):
    passes: Array  # a row for each Pass
    table: Array  # a LatticeShape, and then all that the passes refer to
    outputs: int  # that its last pass reads

    @property
    def shape(self) -> LatticeShape:
        return LatticeShape(*map(int, self.table[: len(LatticeShape._fields)]))


def cardinal_step(u: Array) -> Array:
    distance = np.minimum(np.abs(u), _HALF)
    cell, total = np.minimum(distance.astype(int), _HALF - 1), np.zeros(np.shape(u))
    for power in range(LATTICE_TAPS, -1, -1):
        total = total * (distance - cell) + _STEP[cell, power]
    return np.where(distance < _HALF, 0.5 + np.sign(u) * total, u > 0)


def _step_across(value: Array, squared: Array) -> Array:
    near = value * value < _HALF**2 * squared
    return np.where(near, cardinal_step(value / np.sqrt(np.where(near, squared, 1))), value > 0)


def march(arrays: Arrays, program: Program, budget: ThreadBudget) -> Array:
    """The values that the program reads, on the host. Grids stay on the device, and weights are made on the host."""
    from scipy.sparse import csr_matrix  # SciPy takes longer to load than most prices take

    table, (assets, pitch, size, _) = program.table, program.shape
    work = arrays.xp.zeros(size)

    @functools.lru_cache(8)
    def nodes(lines: int, count: int) -> tuple[Array, Array]:
        """The address of each, and its place along each axis."""
        records = table[lines : lines + count * (2 + assets)].reshape(count, -1).astype(int)
        each = np.repeat(records, records[:, 1], axis=0)
        along = np.arange(len(each)) - np.repeat(np.cumsum(records[:, 1]) - records[:, 1], records[:, 1])
        each[:, [0, 2]] += along[:, None]
        return each[:, 0], each[:, 2:].T

    @functools.lru_cache(32)
    def operator(step: Pass) -> tuple[Any, int, int]:
        """A filter or a move, with the first address that it reads and the end of them."""
        (addresses, places), data = nodes(step.lines, step.line_count), table[step.data :]
        if step.kind == PassKind.FILTER:
            taps = np.arange(-step.size, step.size + 1)
            weights = np.tile(data[np.abs(taps)], (len(addresses), 1))
        else:
            rows = data[: (1 + LATTICE_TAPS) * pitch].reshape(-1, pitch)[:, places[step.size]].T
            taps, weights = rows[:, :1].astype(int) + np.arange(LATTICE_TAPS), rows[:, 1:]
        columns = addresses[:, None] + taps * step.stride
        first, end, starts = int(columns.min()), int(columns.max()) + 1, weights.shape[1] * np.arange(len(columns) + 1)
        matrix = csr_matrix((weights.ravel(), columns.ravel() - first, starts), shape=(len(columns), end - first))
        matrix.sum_duplicates()  # which also puts the columns in order, as CuPy needs them
        return arrays.line_operator(matrix, None), first, end

    def at(addresses: Array) -> Any:
        return work[arrays.to_device(addresses)]

    for row in program.passes.astype(int).tolist():
        budget.check()
        step = Pass(*row)
        data = table[step.data :]
        if step.kind == PassKind.READ:
            return arrays.to_host(at(step.source + data[: program.outputs].astype(int)))
        addresses, places = nodes(step.lines, step.line_count)
        if step.kind in (PassKind.FILTER, PassKind.MOVE):
            apply, first, end = operator(step._replace(to=0, source=0))
            values = apply(work[step.source + first : step.source + end])
        elif step.kind == PassKind.SUM:
            values = arrays.xp.zeros(len(addresses))
            for record in data[: step.size * (3 + 3 * assets)].reshape(step.size, 3 + 3 * assets):
                term = arrays.to_device(record[0] * _weights(record[3:].reshape(-1, 3), table, pitch, places))
                for grid in record[1:3][record[1:3] >= 0].astype(int):
                    term = term * at(grid + addresses)
                values = values + term
        elif step.kind == PassKind.PLANE:
            value, squared = data[: 2 * assets * pitch].reshape(2, assets, pitch)[:, np.arange(assets)[:, None], places]
            values = arrays.to_device(_step_across(value.sum(axis=0), squared.sum(axis=0)))
            values = values if step.source < 0 else values * at(step.source + addresses)
        else:
            here = step.source + addresses
            changes = (
                arrays.to_host(at(here + stride) - at(here - stride)) / 2 for stride in data[:assets].astype(int)
            )
            gain = arrays.to_host(at(here))
            values = arrays.to_device(
                gain * _step_across(gain, data[assets] * sum(change * change for change in changes))
            )
        work[arrays.to_device(step.to + addresses)] = values
    raise ValueError("the program reads nothing")


def _weights(axes: Array, table: Array, pitch: int, places: Array) -> Array:
    """The product of a term's functions of each axis."""
    weights, cells = np.ones(places.shape[1]), np.arange(pitch)
    for (low, high, factor), place in zip(axes.tolist(), places, strict=True):
        function = cardinal_step(cells - low) - cardinal_step(cells - high)
        weights *= (function if factor < 0 else function * table[int(factor) : int(factor) + pitch])[place]
    return weights
