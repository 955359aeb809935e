"""The strips of nodes that cover a layout's ellipsoids, and the boxes in memory that hold them.

Steps that are near each other share one set of strips. All sets are made at once, laid end to end.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...scheme.declarations import STRIP
from ...support.checks import Array
from .layout import FOR_MOVES, Layout

# A step's sets: its own; the next step's, in its own box; and those that each axis's move writes.
OWN = 0
NEXT_STEPS = 1
AFTER_A_MOVE = 2
_CROP = 0.8  # the strips are chosen anew each time that their number would fall to this share
_SHEARED_FROM = 0.6  # the correlation at which an axis is stored relative to a later one
_PROBES = np.linspace(-1.5, 1.5, 25)
_APART = 1e8  # in cells: the gap between the tables of two sets


class Box(NamedTuple):
    """The strides are sheared, so that the narrow band between correlated assets is compact."""

    single: bool
    strides: Array  # of each asset
    origin: int
    size: int


class _Sets(NamedTuple):
    """Each is an ellipsoid, and for each axis a table from the ellipsoid's own cells to the grid's."""

    steps: Array  # whose box it is in
    ellipsoids: Array
    probes: Array  # (sets, assets, probes)
    cells: Array


class Strips:
    """They run along the asset on which the ellipsoids' chords are longest. `ranks` has each asset's axis in memory.

    `table` has a column for each strip: its address, and its first node's place along each of those axes.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, n = layout, layout.assets
        along = int(np.linalg.inv(layout.ellipsoids[-1]).diagonal().argmin())
        order = np.array([along, *range(along), *range(along + 1, n)])
        self.ranks, self.box_of = order.argsort(), (np.arange(len(layout.times)) >= layout.first_single).astype(int)
        sets, self.chosen = _sets(layout)  # the number of each of each step's sets
        ellipsoids = sets.ellipsoids[:, order[:, None], order]
        of_set, starts, lengths = _lines(ellipsoids, sets.probes[:, order], sets.cells[:, order])
        first_lines = of_set.searchsorted(np.arange(len(sets.steps) + 1))

        ends = starts.copy()
        ends[0] += lengths - 1
        reaches = np.minimum.reduceat(starts, first_lines[:-1], 1), np.maximum.reduceat(ends, first_lines[:-1], 1)
        self.half = int(max(-reaches[0].min(), reaches[1].max()))  # the place of the centre in an axis's tables
        self.pitch = -(-(2 * self.half + 1) // STRIP) * STRIP
        # The first and the last cell of each step: (steps, 2, assets).
        self.extents = np.array(reaches, dtype=int)[:, self.ranks].transpose(2, 0, 1)[self.chosen[:, OWN]]

        lines, self.boxes = np.empty((1 + n, len(lengths)), dtype=np.int32), list[Box]()
        lines[1:] = starts + self.half
        edges = sorted({0, int(sets.steps.searchsorted(layout.first_single)), len(sets.steps)})
        for first, end in pairwise(edges):
            own = slice(first_lines[first], first_lines[end])
            box, lines[0, own] = _box(ellipsoids[end - 1], starts[:, own], lengths[own], single=first > 0)
            self.boxes.append(box._replace(strides=box.strides[self.ranks]))
        self.table, first_strips = _cut(lines, lengths)
        firsts = first_strips[first_lines]
        self.firsts, self.counts = firsts[:-1], firsts[1:] - firsts[:-1]  # of each set
        self.nodes = STRIP * self.counts[self.chosen[:, OWN]]  # of each step

    def cells(self, steps: Array, axis: int) -> Array:
        """Of an axis's table at each step. Those that no strip has are taken as the nearest that one has."""
        ends = self.extents[steps, :, axis]
        return np.minimum(np.maximum(np.arange(-self.half, self.pitch - self.half), ends[:, :1]), ends[:, 1:])


def _sets(layout: Layout) -> tuple[_Sets, Array]:
    """In the order of their steps; and the numbers of each step's."""
    count, n, remapped = len(layout.times), layout.assets, layout.remapped.any(axis=1)
    crops = np.floor(np.log(layout.volumes / layout.volumes[-1]) / math.log(_CROP))
    begins = np.ones(count, dtype=bool)
    begins[1:] = remapped | (crops[1:] != crops[:-1])
    begins[layout.first_single : layout.first_single + 1] = True
    firsts, of_step = begins.nonzero()[0], begins.cumsum() - 1
    lasts = np.append(firsts[1:], count) - 1
    ellipsoids, reaches = layout.ellipsoids[lasts], np.maximum.reduceat(layout.reaches, firsts)
    probes = np.sqrt(ellipsoids.diagonal(axis1=1, axis2=2))[:, :, None] * _PROBES
    cells = np.where(_PROBES < 0, reaches[:, 0, :, None], reaches[:, 1, :, None]) * _PROBES
    parts = [own := _Sets(lasts, ellipsoids, probes, cells)]

    chosen = of_step.repeat(AFTER_A_MOVE + n).reshape(count, -1)
    chosen[:-1, NEXT_STEPS], total = of_step[1:], len(lasts)
    if (step := layout.first_single) < count:
        parts.append(_Sets(np.array([step - 1]), *(part[of_step[step], None] for part in own[1:])))
        chosen[step - 1, NEXT_STEPS], total = total, total + 1
    if n > 1 and len(steps := remapped.nonzero()[0]):
        between, axes = _between_moves(layout, _Sets(*(part[of_step[steps]] for part in own)))
        chosen[between.steps, AFTER_A_MOVE + axes] = total + np.arange(len(axes))
        parts.append(between)
    joined = list(map(np.concatenate, zip(*parts, strict=True)))
    order = joined[0].argsort(kind="stable")
    return _Sets(*(part[order] for part in joined)), order.argsort()[chosen]


def _between_moves(layout: Layout, own: _Sets) -> tuple[_Sets, Array]:
    """Going back, the axes are moved in turn. Those that are still to be moved have the next step's cells.

    `own` are the sets of the steps whose cells change. With those between comes the axis that has just been moved.
    """
    steps, n, onward = own.steps, layout.assets, own.cells.copy()
    z = layout.anchors[steps, :, None] + layout.spacings[steps, None, None] * own.cells
    for k in range(1, n):
        onward[:, k] = layout.axes[k].onward(steps, z[:, k]) - layout.anchors[steps + 1, k, None]
    onward = np.maximum.accumulate(onward / layout.spacings[steps + 1, None, None], axis=2)
    squeezes = (own.probes[:, :, -1] - own.probes[:, :, 0]) / np.maximum(onward[:, :, -1] - onward[:, :, 0], 1)
    moved = layout.moved[steps]
    waiting = moved[:, None] & (np.arange(n) > np.arange(n)[:, None])  # for each step, after each axis
    rows, axes = np.nonzero(moved & waiting.any(axis=2))
    waiting = waiting[rows, axes]
    taps = FOR_MOVES * np.maximum(squeezes[rows], 1) * waiting
    ellipsoids = own.ellipsoids[rows] + taps[:, None] ** 2 * np.eye(n)
    cells = np.where(waiting[:, :, None], onward[rows], own.cells[rows])
    return _Sets(steps[rows], ellipsoids, own.probes[rows], cells), axes


def _lines(ellipsoids: Array, probes: Array, cells: Array) -> tuple[Array, Array, Array]:
    """Those along axis 0, in the order of memory: the set of each, its first node's cells, and its length.

    Axis by axis from the last, each node of which leaves a smaller ellipsoid for the rest.
    """
    count, n = ellipsoids.shape[:2]
    roots = np.linalg.cholesky(ellipsoids[:, ::-1, ::-1])[:, ::-1, ::-1].transpose(1, 2, 0)
    of_set, found, middles, room = np.arange(count), np.empty((0, count)), np.zeros((n, count)), np.ones(count)
    for k in range(n - 1, -1, -1):
        gaps, own_probes, own_cells = _APART * np.arange(count)[:, None], probes[:, k], cells[:, k]
        widths, middle = roots[k, k].take(of_set), middles[k] + _APART * of_set
        reach, table = widths * np.sqrt(np.maximum(room, 0)), ((own_probes + gaps).ravel(), own_cells.ravel())
        first = np.ceil(np.interp(middle - reach, *table))
        counts = (np.floor(np.interp(middle + reach, *table)) - first).astype(int) + 1
        if k == 0:
            break
        parent = np.arange(len(counts)).repeat(counts)
        own, of_set = np.arange(len(parent)) + (first - counts.cumsum() + counts).take(parent), of_set.take(parent)
        places = np.interp(own + _APART * of_set, (own_cells + gaps).ravel(), own_probes.ravel())
        along = (places - middles[k].take(parent)) / widths.take(parent)
        middles = middles[:k].take(parent, axis=1) + roots[:k, k].take(of_set, axis=1) * along
        room, found = room.take(parent) - along**2, np.concatenate([own[None], found.take(parent, axis=1)])
    lengths, kept = (counts + (STRIP - 1)) & -STRIP, (counts > 0).nonzero()[0]
    starts = np.concatenate([[first - ((lengths - counts) >> 1)], found])
    return of_set.take(kept), starts.take(kept, axis=1), lengths.take(kept)


def _box(ellipsoid: Array, starts: Array, lengths: Array, single: bool) -> tuple[Box, Array]:
    """That holds these lines; and the address of each."""
    shear, squares = np.eye(len(ellipsoid)), ellipsoid.tolist()  # from cells to the indices of memory
    for k, row in enumerate(squares[:-1]):
        correlations = {j: row[j] / math.sqrt(row[k] * squares[j][j]) for j in range(k + 1, len(row))}
        partner = max(correlations, key=lambda j: abs(correlations[j]))
        if abs(correlations[partner]) > _SHEARED_FROM:
            shear[k, partner] = -math.copysign(1, correlations[partner])
    indices = shear @ starts
    lowest, highest = indices.min(axis=1), indices.max(axis=1)
    highest[0] = (indices[0] + lengths).max() - 1
    sizes = np.append(1, highest - lowest + 1).cumprod()
    origin = -sizes[:-1] @ lowest
    return Box(single, (sizes[:-1] @ shear).astype(int), int(origin), int(sizes[-1])), sizes[:-1] @ indices + origin


def _cut(lines: Array, lengths: Array) -> tuple[Array, Array]:
    """Into strips; and the number of each line's first strip, and then of all."""
    counts, firsts = lengths // STRIP, np.zeros(len(lengths) + 1, dtype=np.int32)
    counts.cumsum(out=firsts[1:])
    lines[:2] -= STRIP * firsts[:-1]
    strips = lines.take(np.arange(len(counts)).repeat(counts), axis=1)
    strips[:2] += STRIP * np.arange(strips.shape[1], dtype=np.int32)
    return strips, firsts
