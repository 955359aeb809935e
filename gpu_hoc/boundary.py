"""Places the exercise boundary between the spots of a surface."""

import numpy as np

from .checks import Array


def clearance(time_value: Array, exercised: Array, smooth_pasting: bool) -> Array:
    """A field over the surface that is about linear across the boundary, zero on it and negative where exercised.

    With smooth pasting, the price less the excess grows as the square of the distance from the boundary.
    """
    outside = np.where(exercised, np.nan, np.maximum(time_value, 0) ** (0.5 if smooth_pasting else 1))
    padded, (rows, columns) = np.pad(outside, 2, constant_values=np.nan), outside.shape

    def neighbours(down: int, across: int) -> Array:
        return padded[2 + down : 2 + down + rows, 2 + across : 2 + across + columns]

    # Each line that leaves the exercise region carries the field back into it. The steepest crosses most squarely.
    steps = ((0, 1), (0, -1), (1, 0), (-1, 0))
    near, far = (np.array([neighbours(k * down, k * across) for down, across in steps]) for k in (1, 2))
    weight = np.where(far > near, far - near, 0)
    with np.errstate(invalid="ignore"):
        inside = (weight * np.nan_to_num(2 * near - far)).sum(axis=0) / weight.sum(axis=0)
    typical = weight.max(initial=0) or 1.0
    return np.where(exercised, np.minimum(np.nan_to_num(inside, nan=-typical), -1e-6 * typical), outside)
