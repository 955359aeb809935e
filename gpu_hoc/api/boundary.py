"""Places the exercise boundary between the spots of a surface."""

from collections.abc import Sequence

import numpy as np

from ..support.checks import Array

# Shares of the allowed error: a time value below the first is none, and below the second it may be all noise.
_NONE = 1e-3
_NOISE = 0.1


def clearance(sides: Sequence[Array], time_value: Array, allowed: Array, smooth_pasting: bool) -> Array:
    """A field over the surface that is about linear across the boundary, and negative where exercising is best.

    `time_value` is the price less the excess. With smooth pasting it grows as the square of the distance.
    """
    own = np.maximum(time_value, 0) ** (0.5 if smooth_pasting else 1)
    exercised, doubtful = time_value <= _NONE * allowed, time_value <= _NOISE * allowed
    sure = np.where(doubtful, np.nan, own)
    # Each line that leaves the doubtful spots carries the field back to them. The steepest crosses most squarely.
    total, weights = np.zeros((2, *own.shape))
    for axis, spots in enumerate(sides):
        for order in (slice(None), slice(None, None, -1)):
            field, totals, weighed = (np.moveaxis(each, axis, 0)[order] for each in (sure, total, weights))
            gaps = np.abs(np.diff(spots[order]))[:, None]
            rise = np.nan_to_num(np.maximum(field[2:] - field[1:-1], 0))
            totals[:-2] += rise * np.nan_to_num(field[1:-1] - rise * gaps[:-1] / gaps[1:])
            weighed[:-2] += rise
    deep = -(weights.max() or 1.0)
    carried = np.divide(total, weights, out=np.where(exercised, deep, own), where=weights > 0)
    return np.where(exercised, np.minimum(carried, 1e-6 * deep), np.where(doubtful, carried, own))
