"""Contracts with nothing random in them, which need no grid."""

import numpy as np

from ..checks import Array
from .problem import Problem

_SAMPLES = 257


def certain_value(problem: Problem) -> Array:
    """The best discounted payoff over the times at which each contract may be exercised."""

    def payoff(t: Array) -> Array:
        underlying = problem.underlying(problem.spot * np.exp(-problem.payout * t[..., None]))
        return problem.sign * (underlying - problem.strike * np.exp(-problem.interest * t))

    if not problem.american:
        best = np.zeros(len(problem))
        for date in (*problem.dates, 1.0):
            best = np.maximum(best, payoff(np.array(date)))
        return best
    # Each round samples the neighbourhood of the best time so far.
    centre, width = np.full(len(problem), 0.5), 0.5
    while True:
        t = np.clip(centre + width * np.linspace(-1, 1, _SAMPLES)[:, None], 0, 1)
        values = payoff(t)
        if width < 1e-13:
            return np.maximum(values.max(axis=0), 0)
        centre, width = t[values.argmax(axis=0), np.arange(len(problem))], 2 * width / (_SAMPLES - 1)
