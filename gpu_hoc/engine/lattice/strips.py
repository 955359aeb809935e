"""The strips of nodes that cover a layout's ellipsoids, and the boxes in memory that hold them.

Steps that are near each other share one set of strips. All sets are made at once, laid end to end.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...scheme.declarations import STRIP
from ...support.checks import Array
from .layout import Layout

# A step's sets: its own; the next step's, in its own box; the nodes that its moves read; and those that each writes.
OWN = 0
NEXT_STEPS = 1
BEFORE_MOVES = 2
AFTER_A_MOVE = 3
_CROP = 0.8  # the strips are chosen anew each time that their number would fall to this share
_PROBES = np.linspace(-2.5, 2.5, 31)  # in units of a set's reach
_APART = 1e8  # in cells: the gap between the tables of two sets
_FOR_TAPS = 5.5  # in cells, about the nodes that are still to be moved
# Where cells shrink to half, the adjoint's moves read up to this many of them past their set. Those must be empty.
_READ_PAST = 32


class Box(NamedTuple):
    """Its strides are the least that keep its lines apart, so the narrow band between correlated assets is compact."""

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
    clearances: Array  # in cells, of no other line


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
        of_set, starts, lengths = _lines(
            sets.ellipsoids[:, order[:, None], order], sets.probes[:, order], sets.cells[:, order]
        )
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
        clearances = np.minimum(sets.clearances, reaches[1] - reaches[0])
        edges = sorted({0, int(sets.steps.searchsorted(layout.first_single)), len(sets.steps)})
        for first, end in pairwise(edges):
            own = slice(first_lines[first], first_lines[end])
            box, lines[0, own] = _box(of_set[own], starts[:, own], lengths[own], clearances, single=first > 0)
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
    parts = [own := _Sets(lasts, ellipsoids, probes, cells, np.zeros(len(lasts)))]

    chosen = of_step.repeat(AFTER_A_MOVE + n).reshape(count, -1)
    chosen[:-1, NEXT_STEPS], total = of_step[1:], len(lasts)
    if (step := layout.first_single) < count:
        parts.append(_Sets(np.array([step - 1]), *(part[of_step[step], None] for part in own[1:])))
        chosen[step - 1, NEXT_STEPS], total = total, total + 1
    chosen[:, BEFORE_MOVES] = chosen[:, NEXT_STEPS]
    if len(steps := remapped.nonzero()[0]):
        between, stages = _between_moves(layout, _Sets(*(part[of_step[steps]] for part in own)))
        chosen[between.steps, BEFORE_MOVES + stages] = total + np.arange(len(stages))
        own.clearances[of_step[between.steps]] = between.clearances
        parts.append(between)
    joined = list(map(np.concatenate, zip(*parts, strict=True)))
    order = joined[0].argsort(kind="stable")
    return _Sets(*(part[order] for part in joined)), order.argsort()[chosen]


def _between_moves(layout: Layout, own: _Sets) -> tuple[_Sets, Array]:
    """Going back, the axes are moved in turn. Those that are still to be moved have the next step's cells.

    `own` are the sets of the steps whose cells change. With each of the others comes the number of axes before it.
    """
    steps, n, onward = own.steps, layout.assets, np.empty_like(own.cells)
    z = layout.anchors[steps, :, None] + layout.spacings[steps, None, None] * own.cells
    for k, axis in enumerate(layout.axes):
        onward[:, k] = axis.onward(steps, z[:, k]) - layout.anchors[steps + 1, k, None]
    onward = np.maximum.accumulate(onward / layout.spacings[steps + 1, None, None], axis=2)
    squeezes = (own.probes[:, :, -1] - own.probes[:, :, 0]) / np.maximum(onward[:, :, -1] - onward[:, :, 0], 1)
    moved = layout.moved[steps]
    waiting = moved[:, None] & (np.arange(n) >= np.arange(n)[:, None])
    is_needed = waiting.any(axis=2)
    is_needed[:, 1:] &= moved[:, :-1]
    rows, stages = is_needed.nonzero()
    waiting, squeezes = waiting[rows, stages], np.maximum(squeezes[rows], 1)
    ellipsoids = own.ellipsoids[rows] + (_FOR_TAPS * squeezes * waiting)[:, None] ** 2 * np.eye(n)
    cells, clearances = np.where(waiting[:, :, None], onward[rows], own.cells[rows]), _READ_PAST * (squeezes.max(1) - 1)
    return _Sets(steps[rows], ellipsoids, own.probes[rows], cells, clearances), stages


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


def _box(of_set: Array, starts: Array, lengths: Array, clearances: Array, single: bool) -> tuple[Box, Array]:
    """That holds these lines; and the address of each. Lines make planes, and so on, each clear of the one before."""
    strides, firsts, ends, cells = [1], starts[0], starts[0] + lengths, starts
    for k in range(1, len(starts)):
        is_last = np.ones(len(firsts), dtype=bool)
        is_last[:-1] = (of_set[1:] != of_set[:-1]) | (cells[k + 1 :, 1:] != cells[k + 1 :, :-1]).any(axis=0)
        needed = (ends + strides[-1] * clearances[k - 1].take(of_set))[:-1] - firsts[1:]
        strides.append(math.ceil(needed.max(initial=1, where=~is_last[:-1])))
        (lasts,), further = is_last.nonzero(), strides[-1] * cells[k]
        firsts, ends = (firsts + further).take(np.append(0, lasts[:-1] + 1)), (ends + further).take(lasts)
        of_set, cells = of_set.take(lasts), cells.take(lasts, axis=1)
    origin = -int(firsts.min())
    addresses = np.einsum("k,kn", np.array(strides, dtype=float), starts) + origin
    return Box(single, np.array(strides), origin, origin + int(ends.max())), addresses


def _cut(lines: Array, lengths: Array) -> tuple[Array, Array]:
    """Into strips; and the number of each line's first strip, and then of all."""
    counts, firsts = lengths // STRIP, np.zeros(len(lengths) + 1, dtype=np.int32)
    counts.cumsum(out=firsts[1:])
    lines[:2] -= STRIP * firsts[:-1]
    strips = lines.take(np.arange(len(counts)).repeat(counts), axis=1)
    strips[:2] += STRIP * np.arange(strips.shape[1], dtype=np.int32)
    return strips, firsts
