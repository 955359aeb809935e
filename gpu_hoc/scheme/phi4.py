"""Kreiss's smoothing kernel Φ₄, whose support is three cells either way."""

from typing import Any

import numpy as np

from ..checks import Array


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
    knots = ((3, -1), (2, 12), (1, -39))
    result[near] += width * sum(weight * xp.maximum(knot - distance, 0.0) ** 5 for knot, weight in knots) / 720
    return result
