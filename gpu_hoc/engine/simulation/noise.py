"""Brownian motion from scrambled Sobol points and a Brownian bridge, a block of paths at a time.

Sobol points set the motion at a few knots, the last first, as that is where they help most. Plain random numbers fill
in the steps between two knots as they are needed, so memory does not grow with the number of steps.
"""

import threading
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from ...support.checks import Array

# Independent scramblings, whose spread gives the standard error; and the paths that each has in a block.
REPLICATES = 32
_EACH = 256
BLOCK = REPLICATES * _EACH
_MOST_KNOTS = 40
_LEAST_UNIFORM = 1e-10
# SciPy loads its direction numbers on first use, and a second thread may see them half loaded.
_MAKING_SOBOL = threading.Lock()


class Noise:
    def __init__(self, times: Array, dates: Sequence[float], factors: int, seed: int) -> None:
        """`times` start with 0. Knots go to the `dates` among them first."""
        self._times, self._factors, self._seed = times, factors, seed
        self._knots = _knots(times, dates)
        dimensions = max((len(self._knots) - 1) * factors, 1)
        streams = np.random.default_rng(seed).integers(2**63, size=REPLICATES)
        with _MAKING_SOBOL:
            self._engines = [qmc.Sobol(dimensions, seed=stream) for stream in streams]
        self._blocks = 0

    def next_block(self) -> "Block":
        uniforms = np.concatenate([engine.random(_EACH) for engine in self._engines]).T
        normals = iter(
            ndtri(uniforms.clip(_LEAST_UNIFORM, 1 - _LEAST_UNIFORM)).reshape(
                -1, min(self._factors, len(uniforms)), BLOCK
            )
        )
        times, motion = self._times[self._knots], np.zeros((len(self._knots), self._factors, BLOCK))
        if len(times) > 1:
            motion[-1] = np.sqrt(times[-1]) * next(normals)
        gaps = deque([(0, len(times) - 1)])
        while gaps:
            left, right = gaps.popleft()
            if right - left > 1:
                middle = (left + right) // 2
                motion[middle] = _between(times[[left, middle, right]], motion[left], motion[right], next(normals))
                gaps += [(left, middle), (middle, right)]
        self._blocks += 1
        return Block(self._times, self._knots, motion, (self._seed, self._blocks))


class Block:
    """Paths lie on the last axis, by replicate. Each pass through it gives the same numbers."""

    def __init__(self, times: Array, knots: Array, motion: Array, seed: tuple[int, int]) -> None:
        self._times, self._knots, self._motion, self._seed = times, knots, motion, seed

    def steps(self, extremes: bool) -> Iterator[tuple[Array, Array | None]]:
        """The change in the motion over each step. With `extremes`, also normal numbers for what lies within it."""
        random, here = np.random.default_rng(self._seed), self._motion[0]
        for first, last, at_knot in zip(self._knots, self._knots[1:], self._motion[1:], strict=False):
            for stop in range(first + 1, last + 1):
                there = at_knot
                if stop < last:
                    there = _between(self._times[[stop - 1, stop, last]], here, at_knot, random.normal(size=here.shape))
                yield there - here, random.normal(size=here.shape) if extremes else None
                here = there


def _between(times: Array, left: Array, right: Array, normals: Array) -> Array:
    """The motion at the middle time, given it at the other two."""
    before, after = np.diff(times)
    share = before / (before + after)
    return left + share * (right - left) + np.sqrt(share * after) * normals


def _knots(times: Array, dates: Sequence[float]) -> Array:
    def spread(places: Array, count: int) -> Array:
        return places[np.linspace(0, len(places) - 1, min(count, len(places))).round().astype(int)]

    on_dates = spread(np.searchsorted(times, sorted({0.0, *dates, times[-1]})), _MOST_KNOTS)
    return np.union1d(on_dates, spread(np.arange(len(times)), _MOST_KNOTS - len(on_dates)))
