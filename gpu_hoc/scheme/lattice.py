"""The lattice march by sparse matrices; kernels/lattice is the twin, and says what each pass does."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from ..support.checks import Array
from .arrays import Arrays, ThreadBudget
from .declarations import (
    CARDINAL_STEP,
    FIRST_DIFFERENCE,
    LAGRANGE,
    LATTICE_MULTIPLES,
    LATTICE_TAPS,
    LEAST_STRETCH,
    SECOND_DIFFERENCE,
    STRIP,
    LatticeShape,
    Pass,
    PassKind,
)

_HALF = LATTICE_TAPS // 2
_STEP = np.reshape(CARDINAL_STEP, (_HALF, LATTICE_TAPS + 1)).T
_TAPS = [polynomial.polyder(np.reshape(LAGRANGE, (LATTICE_TAPS, -1)), degree) for degree in range(3)]
_FROM_MOMENTS = np.linalg.inv([[1, 2, 2, 2], *([0, 2, 2 * 2**power, 2 * 3**power] for power in (2, 4, 6))])
_HEAD, _WIDTH = len(LatticeShape._fields), len(Pass._fields)
_STEADY = 1e-300  # keeps a steepness finite where nothing changes


class Program(NamedTuple):
    """Of some marches that differ only in entries of their tables. Its results have a row for each."""

    code: Array  # a LatticeShape, a row for each Pass, and the 32-bit whole numbers that those refer to
    table: Array
    slopes: bool  # whether its results go on, after the values that it reads, with the slopes in the table's entries
    marches: int = 1
    # With several: for each entry of the table the row, or -1, and the scale of each multiple that a march adds to it;
    # and then those rows of values, with a column for each march.
    variation: Array = np.empty(0)

    @property
    def shape(self) -> LatticeShape:
        return LatticeShape(*map(int, self.code[:_HEAD].tolist()))

    @property
    def passes(self) -> Array:
        return self.code[_HEAD : _HEAD + self.shape.passes * _WIDTH].reshape(-1, _WIDTH)

    @property
    def nodes(self) -> Array:
        """Of each pass of one march."""
        return STRIP * self.passes[:, Pass._fields.index("strips")]

    @property
    def has_singles(self) -> bool:
        return bool(self.passes[:, Pass._fields.index("single")].any())

    @property
    def outputs(self) -> int:
        return self.shape.reads + self.slopes * len(self.table)

    @property
    def bytes_needed(self) -> int:
        """For one march."""
        return 8 * (self.shape.grids + self.shape.scratch + len(self.code))

    def take(self, first: int, end: int) -> "Program":
        """Those of its marches."""
        if end - first == self.marches:
            return self
        if end - first == 1:
            return self.of_one(first)
        multiples, values = self._varied()
        return self._replace(
            marches=end - first, variation=np.concatenate([multiples, values[:, first:end]], axis=None)
        )

    def of_one(self, march: int) -> "Program":
        """With that march's own table."""
        (multiples, values), table = self._varied(), self.table.copy()
        for rows, scales in multiples.transpose(1, 2, 0):
            table[rows >= 0] += scales[rows >= 0] * values[rows[rows >= 0].astype(int), march]
        return Program(self.code, table, self.slopes)

    def _varied(self) -> tuple[Array, Array]:
        multiples, values = np.split(self.variation, [2 * LATTICE_MULTIPLES * len(self.table)])
        return multiples.reshape(-1, LATTICE_MULTIPLES, 2), values.reshape(-1, self.marches)


def tap_weights(places: Array, degree: int = 0) -> Array:
    """On a new last axis: those of the interpolant, or of a derivative, at places within the middle cell."""
    return np.asarray(places[..., None] ** np.arange(LATTICE_TAPS - degree) @ _TAPS[degree])


def filter_weights(variance: float, reach: int) -> Array:
    """From the middle outwards."""
    if reach == 3:
        return _FROM_MOMENTS @ [1, variance, 3 * variance**2, 15 * variance**3]
    weights = np.exp(-(np.arange(reach + 1) ** 2) / (2 * variance))
    return weights / (2 * weights.sum() - 1)


def cardinal_step(u: Array, slope: bool = False) -> Array:
    distance = np.minimum(np.abs(u), _HALF)
    cell = np.minimum(distance.astype(int), _HALF - 1)
    found = polynomial.polyval(distance - cell, polynomial.polyder(_STEP, slope)[:, cell], tensor=False)
    return (
        np.where(distance < _HALF, found, 0) if slope else np.where(distance < _HALF, 0.5 + np.sign(u) * found, u > 0)
    )


def march(arrays: Arrays, program: Program, budget: ThreadBudget) -> Array:
    """The program's results, on the host."""
    each = (_Twin(arrays, program.take(number, number + 1)) for number in range(program.marches))
    return np.array([twin.march(budget) for twin in each])


class _Twin:
    """Grids stay on the device, all in double precision. Weights are made on the host."""

    def __init__(self, arrays: Arrays, program: Program) -> None:
        self._arrays, self._table, self._passes, shape = arrays, program.table, program.passes, program.shape
        self._assets, self._pitch = shape.assets, shape.pitch
        self._whole = program.code[_HEAD + program.passes.size :].view(np.int32)
        self._strips = self._whole[: (1 + shape.assets) * shape.strips].reshape(-1, shape.strips)
        self._work, self.out = arrays.xp.zeros(2 * shape.grids), np.zeros(program.outputs)
        self._slopes = self.out[shape.reads :]

    def march(self, budget: ThreadBudget) -> Array:
        self._nodes, self._matrix = functools.lru_cache(8)(self._nodes_of), functools.lru_cache(32)(self._matrix_of)
        try:
            for row in self._passes.astype(int).tolist():
                budget.check()
                self._run(Pass(*row))
        finally:
            # They refer back to this, and so would keep its grids and matrices until the collector next ran.
            del self._nodes, self._matrix
        return self.out

    def _run(self, step: Pass) -> None:
        # The workspace has an entry for each number in single precision.
        self._step, self._scale = step, 1 if step.single else 2
        if step.kind in (PassKind.READ, PassKind.READ_A_POINT):
            values = self._on_host(step.source, self._whole[step.data :][: step.size])
            if step.kind == PassKind.READ_A_POINT:
                values = self._table[None, step.stride :][:, : step.size] @ values
            self.out[step.to : step.to + len(values)] = values
            return
        self._addresses, self._places = self._nodes(step.first_strip, step.strips)
        if step.kind == PassKind.SAVE:
            values = self._on_host(step.source, self._addresses).astype(np.float32).astype(np.float64)
            self._work[step.to : step.to + STRIP * step.strips] = self._arrays.to_device(values)
        elif step.kind >= PassKind.FILTER_SLOPE:
            self._add_slopes(self._on_host(step.to, self._addresses))
        else:
            self._work[self._arrays.to_device(self._scale * step.to + self._addresses)] = self._written()

    def _written(self) -> Any:
        step, arrays = self._step, self._arrays
        if step.kind == PassKind.LOAD:
            return self._work[step.source : step.source + STRIP * step.strips]
        if step.kind in (PassKind.FILTER, PassKind.MOVE, PassKind.TRANSPOSED_MOVE):
            # Filters of one variance share their matrix.
            variance = round(self._table[step.data], 14) if step.kind == PassKind.FILTER else None
            apply, first, end = self._matrix(
                step._replace(to=0, source=0, data=step.data * (variance is None)), variance
            )
            return apply(self._work[self._scale * step.source + first : self._scale * step.source + end])
        if step.kind == PassKind.SUM:
            values = arrays.xp.zeros(STRIP * step.strips)
            for place, grids in self._terms():
                functions = [within * table for within, table, _ in self._functions(place)]
                term = arrays.to_device(self._table[place] * np.prod(self._at_nodes(functions), axis=0))
                for grid in grids:
                    term = term * self._on_device(grid, self._addresses)
                values = values + term
            return values
        if step.kind == PassKind.PLANE:
            return arrays.to_device(cardinal_step(self._across_plane()[0]))
        squared_width, *strides = self._table[step.data :][: 1 + self._assets].tolist()
        gain = self._shifted(0)
        squares = np.max([(self._shifted(each) - self._shifted(-each)) ** 2 for each in strides], axis=0)
        where = cardinal_step(gain / np.sqrt(squares * squared_width / 4 + _STEADY))
        return arrays.to_device(gain * where if step.kind == PassKind.RAMP else where)

    def _add_slopes(self, chances: Array) -> None:
        step, pitch, slopes = self._step, self._pitch, self._slopes[self._step.data :]
        if step.kind == PassKind.FILTER_SLOPE:
            for k, weight in enumerate(SECOND_DIFFERENCE, 1):
                bend = self._shifted(k * step.stride) + self._shifted(-k * step.stride) - 2 * self._shifted(0)
                slopes[0] += weight / 2 * chances @ bend
        elif step.kind == PassKind.MOVE_SLOPES:
            each = enumerate(FIRST_DIFFERENCE, 1)
            rise = sum(
                weight * (self._shifted(k * step.stride) - self._shifted(-k * step.stride)) for k, weight in each
            )
            stretch = np.maximum(1 + np.gradient(self._table[step.data :][:pitch]), LEAST_STRETCH)
            slopes[1 : pitch - 1] += (self._by_cell(step.axis, chances * rise) / stretch)[1:-1]
        elif step.kind == PassKind.PLANE_SLOPES:
            u, steepness = self._across_plane()
            found = chances * cardinal_step(u, slope=True) * steepness
            slopes[: self._assets * pitch] += np.ravel([self._by_cell(k, found) for k in range(self._assets)])
        else:
            for place, grids in self._terms():
                weighed = chances * np.prod([self._on_host(grid, self._addresses) for grid in grids], axis=0)
                self._add_slopes_of_term(place, weighed)

    def _add_slopes_of_term(self, place: int, weighed: Array) -> None:
        factor, functions, cells = self._table[place], self._functions(place), np.arange(self._pitch)
        at_nodes = self._at_nodes([within * table for within, table, _ in functions])
        weighed = weighed * (at_nodes[1:] != 0).all(axis=0)
        self._slopes[place] += weighed @ at_nodes.prod(axis=0)
        for k, (within, table, table_place) in enumerate(functions):
            sums = factor * self._by_cell(k, weighed * np.delete(at_nodes, k, axis=0).prod(axis=0))
            if table_place >= 0:
                self._slopes[table_place : table_place + self._pitch] += sums * within
            for bound, sign in ((place + 1 + 3 * k, -1), (place + 2 + 3 * k, 1)):
                self._slopes[bound] += sign * (sums * table) @ cardinal_step(cells - self._table[bound], slope=True)

    def _terms(self) -> Iterator[tuple[int, list[int]]]:
        """The place of each one's record, and its grids."""
        for place, *grids in self._whole[self._step.data :][: 3 * self._step.size].reshape(-1, 3).tolist():
            yield place, [grid for grid in grids if grid >= 0]

    def _functions(self, place: int) -> list[tuple[Array, Any, int]]:
        """For each axis of a record: where it counts, the table that it is multiplied by, and that table's place."""
        cells, found = np.arange(self._pitch), []
        for low, high, own in self._table[place + 1 :][: 3 * self._assets].reshape(-1, 3).tolist():
            table = 1.0 if own < 0 else self._table[int(own) :][: self._pitch]
            found.append((cardinal_step(cells - low) - cardinal_step(cells - high), table, int(own)))
        return found

    def _across_plane(self) -> tuple[Array, Array]:
        data = self._table[self._step.data :][: 2 * self._assets * self._pitch].reshape(2, self._assets, -1)
        value, squared = self._at_nodes(data[0]).sum(axis=0), self._at_nodes(data[1]).max(axis=0)
        return value / np.sqrt(squared + _STEADY), 1 / np.sqrt(squared + _STEADY)

    def _at_nodes(self, tables: Any) -> Array:
        return np.take_along_axis(np.asarray(tables), self._places, axis=1)

    def _by_cell(self, axis: int, values: Array) -> Array:
        return np.bincount(self._places[axis], values, self._pitch)

    def _on_device(self, grid: int, addresses: Array) -> Any:
        return self._work[self._arrays.to_device(self._scale * grid + addresses.astype(int))]

    def _on_host(self, grid: int, addresses: Array) -> Array:
        return self._arrays.to_host(self._on_device(grid, addresses))

    def _shifted(self, distance: float) -> Array:
        """The pass's source, that far from each node in memory."""
        return self._on_host(self._step.source, self._addresses + int(distance))

    def _nodes_of(self, first: int, count: int) -> tuple[Array, Array]:
        """The address of each, and its place along each axis."""
        each = np.repeat(self._strips[:, first : first + count].astype(int), STRIP, axis=1)
        each[:2] += np.tile(np.arange(STRIP), count)
        return each[0], each[1:]

    def _matrix_of(self, step: Pass, variance: float | None) -> tuple[Any, int, int]:
        """A filter or a move, with the first address that it reads and the end of them."""
        from scipy.sparse import csr_matrix  # SciPy takes longer to load than most prices take

        if variance is not None:
            taps = np.arange(-step.size, step.size + 1)
            weights = np.tile(filter_weights(variance, step.size)[np.abs(taps)], (STRIP * step.strips, 1))
        else:
            taps, weights = (each[self._places[step.axis]] for each in self._move(step))
        columns = self._addresses[:, None] + taps * step.stride
        first, end, starts = (
            int(columns.min()),
            int(columns.max()) + 1,
            weights.shape[1] * np.arange(STRIP * step.strips + 1),
        )
        matrix = csr_matrix(
            (weights.ravel(), columns.ravel() - first, starts), shape=(STRIP * step.strips, end - first)
        )
        matrix.sum_duplicates()  # which also puts the columns in order, as CuPy needs them
        return self._arrays.line_operator(matrix, None), first, end

    def _move(self, step: Pass) -> tuple[Array, Array]:
        """For each cell: how far its taps are, and their weights."""
        shifts, cells = self._table[step.data :][: self._pitch], np.arange(self._pitch)[:, None]
        taps = np.floor(shifts).astype(int)[:, None] + np.arange(1 - _HALF, _HALF + 1)
        weights = tap_weights(shifts - np.floor(shifts))
        if step.kind == PassKind.MOVE:
            return taps, weights
        diagonals, inside = np.zeros((self._pitch, step.size)), (cells + taps >= 0) & (cells + taps < self._pitch)
        diagonals[(cells + taps)[inside], (-taps - step.nearest)[inside]] = weights[inside]
        used = np.argsort(diagonals == 0, axis=1, kind="stable")[:, : np.count_nonzero(diagonals, axis=1).max()]
        return used + step.nearest, np.take_along_axis(diagonals, used, axis=1)
