"""Solves f(x) = 0 for a whole batch in a few evaluations of f, each of which has an error.

It scans the range, so as to see whether there is one root, and then closes in on it with a cubic through the
nearest points.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..support.checks import Array

# Returns f and its error at x, for those rows. It is told whether the point is only one of the scan.
Evaluate = Callable[[Array, Array, bool], tuple[Array, Array]]
_APART = 0.05  # two points this far apart that both match are a plateau
_CLOSE = 0.03  # a slope is trusted only from a point this close
_STENCIL = 4
_NO_ROOM = 0.5  # points this close hide no turn between them


class Outcome(IntEnum):
    FOUND = 0
    NO_SOLUTION = 1
    SEVERAL = 2
    UNDETERMINED = 3
    NO_PRICE = 4
    NEAR_A_TURN = 5


class Roots(NamedTuple):
    x: Array
    error: Array
    outcome: Array


def find_roots(evaluate: Evaluate, scan: Array, bounds: Array, budget: int) -> Roots:
    """`scan` has each row's first points, and `bounds` its lowest and highest x. `budget` counts the scan too."""
    count = len(scan)
    found, rows = Roots(np.full(count, np.nan), np.full(count, np.nan), np.zeros(count, dtype=int)), np.arange(count)
    points = np.stack([np.stack([x, *evaluate(rows, x, True)]) for x in scan.T], axis=-1)  # (x, f or error; row; point)
    with np.errstate(all="ignore"):
        while len(rows):
            points = np.take_along_axis(points, np.argsort(points[0], axis=1)[None], axis=2)
            state = _State(points, bounds[rows])
            done = state.finished | (points.shape[2] >= budget)
            for whole, part in zip(found, (state.root, state.error, state.outcome), strict=True):
                whole[rows[done]] = part[done]
            rows, x = rows[~done], state.next_point[~done]
            if len(rows):
                points = np.concatenate([points[:, ~done], np.stack([x, *evaluate(rows, x, False)])[..., None]], axis=2)
    return found


class _State:
    """What each row's points, in increasing x, show."""

    def __init__(self, points: Array, bounds: Array) -> None:
        x, f, errors = points
        self._x, self._f, self._bounds, self._rows = x, f, bounds, np.arange(len(x))
        self._best = best = np.abs(f).argmin(axis=1)
        matches, crossings = np.abs(f) <= errors, (f[:, 1:] > 0) != (f[:, :-1] > 0)
        # A crossing between two points that match is noise.
        sure = crossings & ~(matches[:, 1:] & matches[:, :-1])
        bracketed, touches = crossings.any(axis=1), self._at(matches, best)
        plateau = np.where(matches, x, -np.inf).max(axis=1) - np.where(matches, x, np.inf).min(axis=1) > _APART

        root, slope, doubt = self._interpolate(crossings, bracketed)
        noise = self._at(errors, best) / np.abs(slope)
        nearest = np.sort(np.abs(x - root[:, None]), axis=1)
        # The cubic's last term can be small by chance.
        doubt = doubt + 0.1 * nearest[:, 0] * np.minimum(nearest[:, 1:3], 1).prod(axis=1)
        self.root, self.error = root, 1.5 * noise + doubt
        settled = (doubt <= noise / 2) & (nearest[:, 1] < 10 * _CLOSE) & (nearest[:, 0] < _CLOSE)
        # A point that matches by chance, far from all others, needs a neighbour to show the slope.
        alone = touches & (nearest[:, 1] > 2 * _APART)
        beside = np.clip(root + np.where(root > bounds.mean(axis=1), -1.1, 1.1) * _APART, *bounds.T)
        onward, exhausted = self._onward()
        has_root = bracketed | touches
        self.next_point = np.where(alone, beside, np.where(has_root, root, onward))
        turning = ~bracketed & (best > 0) & (best < x.shape[1] - 1) & (touches | ~exhausted)
        reasons = [~np.isfinite(f).all(axis=1), plateau, sure.sum(axis=1) > 1, turning, ~has_root]
        outcomes = [Outcome.NO_PRICE, Outcome.UNDETERMINED, Outcome.SEVERAL, Outcome.NEAR_A_TURN]
        # A search that is still creeping along a flat tail has ruled nothing out.
        self.outcome = np.select(reasons, [*outcomes, np.where(exhausted, Outcome.NO_SOLUTION, Outcome.UNDETERMINED)])
        on_a_point = nearest[:, 0] <= 1e-3 * noise
        self.finished = np.any(reasons[:3], axis=0) | np.where(has_root, (settled | on_a_point) & ~alone, exhausted)

    def _at(self, values: Array, places: Array) -> Array:
        return values[self._rows, places]

    def _interpolate(self, crossings: Array, bracketed: Array) -> tuple[Array, Array, Array]:
        """The root, the slope there, and what one point fewer would change it by."""
        x, f = self._x, self._f
        left = np.where(bracketed, np.where(crossings, np.abs(f[:, 1:] * f[:, :-1]), np.inf).argmin(axis=1), self._best)
        low, high, at_low, at_high = (self._at(each, left + step * bracketed) for each in (x, f) for step in (0, 1))
        chord = np.where(bracketed, low - at_low * (high - low) / (at_high - at_low), low)
        stencil = np.argsort(np.abs(x - chord[:, None]), axis=1)[:, :_STENCIL]
        nodes, differences = np.take_along_axis(x, stencil, 1).T, np.take_along_axis(f, stencil, 1).T.copy()
        for order in range(1, len(nodes)):
            differences[order:] = (differences[order:] - differences[order - 1 : -1]) / (nodes[order:] - nodes[:-order])
        root = chord
        for _ in range(5):
            value, slope = differences[-1], 0 * root
            for node, difference in zip(nodes[-2::-1], differences[-2::-1], strict=True):
                value, slope = value * (root - node) + difference, slope * (root - node) + value
            root = np.clip(root - value / slope, low, high)
        last_term = np.abs(differences[-1] * np.prod(root - nodes[:-1], axis=0) / slope)
        failed = (
            bracketed & ~((root > low) & (root < high) & (slope * (at_high - at_low) > 0)) & (at_low * at_high != 0)
        )
        fallback = np.clip(chord, 0.9 * low + 0.1 * high, 0.1 * low + 0.9 * high)
        slope = np.where(failed, (at_high - at_low) / (high - low), slope)
        doubt = np.where(failed, high - low, last_term + np.abs(value / slope))
        return np.where(failed, fallback, np.where(np.isnan(root), chord, root)), slope, doubt

    def _onward(self) -> tuple[Array, Array]:
        """Where no root shows yet: past the end that comes nearest, or to the turn of f. And whether that is futile."""
        x, f, best, last = self._x, self._f, self._best, self._x.shape[1] - 1
        here, inner = self._at(x, best), np.where(best == 0, 1, best - 1)
        gap = here - self._at(x, inner)
        reach = 1.3 * self._at(f, best) / (self._at(f, inner) - self._at(f, best))
        beyond = np.clip(here + gap * np.nan_to_num(np.maximum(reach, 0.3), nan=np.inf), *self._bounds.T)
        _, before, after = np.argsort(np.abs(x - here[:, None]), axis=1)[:, np.minimum([0, 1, 2], last)].T
        rise = [(self._at(f, side) - self._at(f, best)) / (self._at(x, side) - here) for side in (before, after)]
        curve = (rise[1] - rise[0]) / (self._at(x, after) - self._at(x, before))
        slope = rise[0] + curve * (here - self._at(x, before))
        low, high = (self._at(x, np.clip(best + step, 0, last)) for step in (-1, 1))
        turn = np.clip(np.nan_to_num(here - slope / (2 * curve)), (here + 2 * low) / 3, (here + 2 * high) / 3)
        at_end = (best == 0) | (best == last)
        # A turn that stays far from zero need not be found exactly.
        futile = (np.abs(turn - here) < 1e-3) | (np.abs(curve) * (high - low) ** 2 < np.abs(self._at(f, best)))
        onward, exhausted = np.where(at_end, beyond, turn), np.where(at_end, beyond == here, futile)
        room, middle = self._room_for_a_turn()
        return np.where(exhausted & room, middle, onward), exhausted & ~room

    def _room_for_a_turn(self) -> tuple[Array, Array]:
        """Whether f could reach zero unseen between two points, at the steepest slope beside them; and where."""
        x, size = self._x, np.abs(self._f)
        gaps = np.diff(x)
        slopes = np.pad(np.abs(np.diff(size)) / gaps, ((0, 0), (1, 1)))
        steepest = np.maximum(np.maximum(slopes[:, :-2], slopes[:, 2:]), slopes[:, 1:-1])
        least = np.where(gaps > _NO_ROOM, size[:, 1:] + size[:, :-1] - steepest * gaps, np.inf)
        nearest = least.argmin(axis=1)
        return self._at(least, nearest) < 0, self._at(x[:, :-1] + gaps / 2, nearest)
