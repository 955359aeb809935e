"""What a contract's rules decide today, on the spots as they are."""

from typing import NamedTuple

import numpy as np

from ...markets.model import Model
from ...products.expressions import evaluate
from ...products.interpreter import Paths, Seen
from ...products.rules import CHOICES, HOLDER_MAY, REDEEM
from ...products.script import Act, Script
from ...support.checks import Array
from ..greeks import upper_entries

_NUDGE = 1e-7  # of a log spot, for the slope of what is paid today
_STEEPEST = 1e4  # past this a slope is a jump, on whose own side the spot is


class Opening(NamedTuple):
    """Arrays have the points on their first axis. Results are a value, its gradient and its upper Hessian."""

    alive: Array
    states: dict[str, Array]
    paid: Array  # results
    choices: list[tuple[Act, Array, Array]]  # each with where it is allowed, and its results
    endings: list[tuple[Act, Array]]  # each with where it applies

    @classmethod
    def of(cls, script: Script, model: Model, performances: Array) -> "Opening":
        count, n = performances.shape
        if not (acts := acts_of_today(script)):
            states = {name: np.full(count, value) for name, value in script.states}
            return cls(np.ones(count, dtype=bool), states, np.zeros((count, (n + 1) * (n + 2) // 2)), [], [])
        nudged = (performances * np.exp(np.vstack([np.zeros(n), _NUDGE * np.eye(n)]))[:, None]).reshape(-1, n)
        paths, seen, choices = Paths(np, script, len(nudged)), Seen(np, lambda k: nudged[:, k], script), []
        endings = []
        for act in acts:
            discount = model.discount(act.paid or 0.0)
            if act.verb in CHOICES:
                allowed = paths.holds(act, seen)[:count] > 0
                choices.append((act, allowed, _results(paths.value + discount * _amount(act, seen), n)))
            applies = paths.apply(act, seen, discount)
            if act.verb == REDEEM:
                endings.append((act, applies[:count] > 0))
        states = {name: (value + 0 * paths.alive)[:count] for name, value in paths.states.items()}
        return cls(paths.alive[:count] > 0, states, _results(paths.value, n), choices, endings)

    def with_future(self, results: Array) -> Array:
        """From the results of going on after today."""
        return self._decided(results)[0]

    def ended_by(self, results: Array) -> Act | None:
        """The act that ends the contract today at the first point, if any does."""
        return next((act for act, where in [*self._decided(results)[1], *self.endings] if where[0]), None)

    def _decided(self, results: Array) -> tuple[Array, list[tuple[Act, Array]]]:
        results, taken = self.paid + np.where(self.alive[:, None], results, 0), list[tuple[Act, Array]]()
        for act, allowed, ending in reversed(self.choices):
            taken.insert(0, (act, allowed & ((ending[:, 0] > results[:, 0]) == (act.verb == HOLDER_MAY))))
            results = np.where(taken[0][1][:, None], ending, results)
        return results, taken


def acts_of_today(script: Script) -> list[Act]:
    firsts = ((step, step.acts[0]) for step in script.steps)
    return [act for step, act in firsts if act.time == 0 or (step.watching == "continuous" and step.start == 0)]


def _amount(act: Act, seen: Seen) -> Array:
    return np.asarray(evaluate(act.amount, seen))


def _results(values: Array, n: int) -> Array:
    """Of an amount that is linear in the spots."""
    value, *nudged = values.reshape(n + 1, -1)
    gradient = (np.array(nudged) - value).T / _NUDGE
    gradient[np.abs(gradient) > _STEEPEST * np.maximum(np.abs(value), 1)[:, None] / 10] = 0
    first, second = upper_entries(n)
    return np.column_stack([value, gradient, gradient[:, first] * (first == second)])
