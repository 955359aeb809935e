"""From the values at successive levels to the best value and its error.

Each level has √2 times the nodes an axis and twice the steps, so the errors of space and of time fall by one ratio.
"""

from collections.abc import Sequence

import numpy as np

from ...support.checks import Array

# The `promise` audit sets these, and the `greeks` audit the last.
# The gap between the last two extrapolations is multiplied by a factor up to this one. It is largest where the changes
# shrink slowly, as they do at an order below two.
_MOST_FACTOR = 3.0
_SAFETY = 1.3  # on the sum of the changes still to come
# The error is at least this share of the gap before that one, in case two extrapolations agree by chance.
_OF_EARLIER_GAP = 0.2
_TWO_LEVEL_SAFETY = 2.0
# Where the changes follow no order, the error is at least these multiples of the last ones, the newest last.
_OF_ERRATIC_CHANGES = np.array([0.35, 0.8, 1.5])


def extrapolated(history: Sequence[Array], ratio: float) -> tuple[Array, Array]:
    """`history` has at least two levels, the coarsest first. The error is never below that of the finest level."""
    last = np.array(history[-4:])
    changes = (last[1:] - last[:-1]) / (ratio - 1)
    best, sizes = history[-1] + changes[-1], np.abs(changes)
    if len(changes) == 1:
        return best, _TWO_LEVEL_SAFETY * sizes[0]
    gaps = np.abs(ratio * changes[1:] - changes[:-1])
    factor = (_SAFETY * sizes[-1] / np.maximum(sizes[-2] - sizes[-1], 1e-300)).clip(1, _MOST_FACTOR)
    error = np.maximum(factor * gaps[-1], np.maximum(sizes[-1], sizes[-2] / ratio))
    return best, np.maximum(error, _OF_EARLIER_GAP * gaps[0]) if len(gaps) > 1 else error


def erratic_error(history: Sequence[Array]) -> Array:
    """For what carries the pattern of the grid: a slope across an exercise boundary, or a gamma beside a wall."""
    changes = np.abs(np.diff(history[-4:], axis=0))
    return (changes.T * _OF_ERRATIC_CHANGES[-len(changes) :]).max(axis=-1).T
