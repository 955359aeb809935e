"""How noisy a smile's quotes are, and which of them to leave out.

A quote's weight falls from 1 to 0 over a range, never at a threshold, so the fit does not jump as a quote goes bad.
"""

from typing import NamedTuple

import numpy as np

from ..support.checks import Array

# From the first of these factors below or above the median quote to the second, a quote becomes a placeholder.
_TOO_LOW = (6.0, 10.0)
_TOO_HIGH = (10.0, 15.0)
# The noises that are weighed against each other, in volatility. Without evidence the lower ones are likelier.
_NOISES = np.geomspace(5e-5, 0.05, 120)
_LOG_PRIOR = -np.log(_NOISES)
# A quote goes as it misses what the others predict by these multiples of that prediction's error, and by these
# volatilities.
_SURPRISE = (4.5, 7.0)
_MISS = (0.015, 0.025)
# While the noise is being measured, a quote that surprises by this much counts half.
_HALF_WEIGHT = 3.5
_ROUNDS = 8


class Trust(NamedTuple):
    noise: float  # in volatility
    weights: Array  # 0 for a quote that is left out


def plausible(vols: Array) -> Array:
    """Weights that leave out what stands for no value, such as 0.00001."""
    ratio = vols / np.sort(vols)[len(vols) // 2]
    return (1 - _ramp(1 / ratio, *_TOO_LOW)) * (1 - _ramp(ratio, *_TOO_HIGH))


def trust(misses: Array, responses: Array, weights: Array) -> Trust:
    """For quotes that a first surface misses by `misses` = `responses` @ changes + noise.

    The changes are independent and of unit size. The noise is the mean, in logs, of what the quotes then allow.
    """
    counted = weights
    for _ in range(_ROUNDS):
        noise, predicted, doubt = _predicted_by_the_others(misses, responses, counted)
        surprise = np.abs(misses - predicted) / np.hypot(noise, doubt)
        counted = np.sqrt(counted * weights / (1 + (surprise / _HALF_WEIGHT) ** 6))
    return Trust(noise, weights * (1 - _ramp(surprise, *_SURPRISE) * _ramp(np.abs(misses - predicted), *_MISS)))


def _predicted_by_the_others(misses: Array, responses: Array, weights: Array) -> tuple[float, Array, Array]:
    """The noise; and for each quote, the miss that the others predict and that prediction's error."""
    strengths, modes = np.linalg.eigh(responses.T * weights @ responses)
    strengths, by_mode = np.maximum(strengths, 0), responses @ modes
    evidence, variances = weights * misses @ by_mode, _NOISES[:, None] ** 2
    changes = evidence / (strengths + variances)
    squares = (misses - changes @ by_mode.T) ** 2 @ weights / _NOISES**2 + (changes**2).sum(axis=1)
    volume = np.log1p(strengths / variances).sum(axis=1) + 2 * weights.sum() * np.log(_NOISES)
    log_chances = _LOG_PRIOR - (squares + volume) / 2
    noise = float(np.exp(np.average(np.log(_NOISES), weights=np.exp(log_chances - log_chances.max()))))

    fitted, spread = by_mode @ (evidence / (strengths + noise**2)), by_mode**2 @ (1 / (strengths + noise**2))
    from_others = np.maximum(1 - weights * spread, 1e-12)
    return noise, misses - (misses - fitted) / from_others, noise * np.sqrt(spread / from_others)


def _ramp(x: Array, low: float, high: float) -> Array:
    """From 0 to 1, with two continuous derivatives."""
    t = np.clip((x - low) / (high - low), 0, 1)
    return t**3 * (10 - 15 * t + 6 * t**2)
