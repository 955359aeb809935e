"""From the values at successive levels to the best value and its error.

Each level has √2 times the nodes an axis and twice the steps, so the errors of space and of time fall by one ratio.
"""

from collections.abc import Sequence

import numpy as np

from ...checks import Array

# The error is at least this share of the last change, and of the gap between the two extrapolations before.
_OF_LAST_CHANGE, _OF_EARLIER_GAP = 0.12, 0.1
# The gap between the last two extrapolations is multiplied by a factor in this range. It is largest where the changes
# shrink slowly, as they do at an order below two.
_LEAST_FACTOR, _MOST_FACTOR = 0.7, 3.0
_TWO_LEVEL_SAFETY = 2.0


def extrapolated(history: Sequence[Array], ratio: float) -> tuple[Array, Array]:
    """`history` has at least two levels, the coarsest first."""
    changes = np.diff(history[-4:], axis=0)
    last, best = changes[-1], history[-1] + changes[-1] / (ratio - 1)
    if len(changes) == 1:
        return best, _TWO_LEVEL_SAFETY * np.abs(last) / (ratio - 1)
    gaps = np.abs(ratio * changes[1:] - changes[:-1]) / (ratio - 1)
    shrinks = np.abs(changes[-2]) / (np.abs(last) + 1e-300)
    factor = np.clip(1.3 / np.maximum(shrinks - 1, 1e-9), _LEAST_FACTOR, _MOST_FACTOR)
    error = np.maximum(factor * gaps[-1], _OF_LAST_CHANGE * np.abs(last) * 3 / (ratio - 1))
    return best, np.maximum(error, _OF_EARLIER_GAP * gaps[0]) if len(gaps) > 1 else error
