"""Grids are laid out for rounded correlations, so that near contracts share them. Prices take the exact ones.

The rounding depends on one contract alone. So a contract gets the same grids in any batch.
"""

import numpy as np

from ...support.checks import Array

# Of the inverse tanh of a correlation. It moves the deviation in any direction by less than a quarter, and with it
# the edges of a grid, which cost about a hundredth of the tolerance either way.
_STEP = 0.25
_LEAST_STEP = 1e-12
# On more assets near contracts are rare, and the march takes far longer than its plan.
_MOST_ASSETS = 3


def rounded_correlations(matrices: Array) -> Array:
    """On the last two axes. Rounding the partial correlation keeps each a correlation matrix, however narrow."""
    rounded, assets = matrices.copy(), matrices.shape[-1]
    if assets == 2:
        rounded[..., 0, 1] = rounded[..., 1, 0] = _rounded(matrices[..., 0, 1], _STEP)
    if assets == _MOST_ASSETS:
        middle, room = _range_of_the_last(matrices)
        partial = _rounded(
            np.divide(matrices[..., 1, 2] - middle, room, out=np.zeros_like(room), where=room > 0), _STEP
        )
        # Where the paths keep near a plane, the other two set its slant. So they may move only by its thickness.
        steps = _STEP * np.sqrt(1 - partial**2)[..., None]
        rounded[..., 0, 1:] = rounded[..., 1:, 0] = _rounded(matrices[..., 0, 1:], steps)
        middle, room = _range_of_the_last(rounded)
        rounded[..., 1, 2] = rounded[..., 2, 1] = middle + room * partial
    return rounded


def _range_of_the_last(matrices: Array) -> tuple[Array, Array]:
    """The middle and the half width of what the first asset's two correlations leave for the third."""
    one, other = matrices[..., 0, 1], matrices[..., 0, 2]
    return one * other, np.asarray(np.sqrt(np.maximum((1 - one**2) * (1 - other**2), 0)))


def _rounded(correlations: Array, steps: Array | float) -> Array:
    steps = np.maximum(steps, _LEAST_STEP)
    with np.errstate(divide="ignore"):
        return np.asarray(np.tanh(steps * np.round(np.arctanh(correlations.clip(-1, 1)) / steps)) + 0.0)
