"""Kreiss's smoothing kernel Φ₄, whose support is three cells either way."""

from typing import Any

import numpy as np

from ..support.checks import Array

# Φ₄(x) is the sum of weight × max(knot - |x|, 0)³ / 36.
_KNOTS = ((3, -1), (2, 12), (1, -39))


def spline(x: Array) -> Array:
    """The centred cubic B-spline. It is never negative, and its variance is that of one regular step."""
    far, near = np.maximum(2 - np.abs(x), 0), np.maximum(1 - np.abs(x), 0)
    return (far * far * far - 4 * near * near * near) / 6


def phi4(x: Array) -> Array:
    return 4 * spline(x) / 3 - (spline(x - 1) + spline(x + 1)) / 6


def soft_ramp(xp: Any, value: Any, step: Any) -> Any:
    """max(value, 0) convolved with Φ₄ across its kink, where the value changes by `step` a cell."""
    result = xp.maximum(value, 0.0)
    near = xp.abs(value) < 3 * step
    width = step[near]
    distance = xp.abs(value[near]) / width
    result[near] += width * sum(weight * xp.maximum(knot - distance, 0.0) ** 5 for knot, weight in _KNOTS) / 720
    return result


def kink_correction(xp: Any, value: Any, step: Any) -> Any:
    """What that smoothing adds."""
    return soft_ramp(xp, value, step) - xp.maximum(value, 0.0)


def soft_step(xp: Any, u: Any) -> Any:
    """The integral of Φ₄ up to u."""
    beyond = sum(weight * xp.maximum(knot - xp.abs(u), 0.0) ** 4 for knot, weight in _KNOTS) / 144
    return xp.where(u > 0, 1 - beyond, beyond)
