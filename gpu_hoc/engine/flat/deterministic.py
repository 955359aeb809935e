"""Contracts with nothing random in them, which need no grid."""

import numpy as np

from ...support.checks import Array
from .problem import Problem

_SAMPLES = 257


def deterministic_value(problem: Problem) -> Array:
    """The best discounted payoff over the times at which each contract may be exercised."""

    def discounted(t: Array | float) -> tuple[Array, Array, Array]:
        holdings = problem.holdings * np.exp(-problem.market.payout(0.0, t))
        return problem.sign, holdings, problem.strike * np.exp(-problem.market.interest(0.0, t))

    if unknown := {event.name for event in problem.events if not event.is_exercise}:
        raise NotImplementedError(f"no rule for {', '.join(unknown)} where nothing is random")
    if not problem.american:
        best = problem.payoff.value(*discounted(1.0))
        for event in problem.events:
            best = np.maximum(best, problem.payoff.value(*discounted(event.time)))
        return best
    # Each round samples the neighbourhood of the best time so far.
    centre, width = np.full(len(problem), 0.5), 0.5
    while True:
        t = np.clip(centre + width * np.linspace(-1, 1, _SAMPLES)[:, None], 0, 1)
        excess = problem.payoff.excess(*discounted(t))
        if width < 1e-13:
            return problem.payoff.shape.value(np, excess.max(axis=0))
        centre, width = t[excess.argmax(axis=0), np.arange(len(problem))], 2 * width / (_SAMPLES - 1)
