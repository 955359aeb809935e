"""What a contract's rules decide today, on the spots as they are."""

from typing import Any, NamedTuple

import numpy as np

from ...markets.model import Model
from ...products.expressions import Node, evaluate
from ...products.interpreter import Paths, Seen
from ...products.rules import CHOICES, HOLDER_MAY, REDEEM
from ...products.script import Act, Script
from ...support.checks import Array
from ...support.lanes import Lanes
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
    def of(cls, script: Script, model: Model, performances: Array, contracts: Array) -> "Opening":
        """Where the script has Lanes, the points are those `contracts` among them."""
        count, n = performances.shape
        first_states = {name: _own(value, contracts) for name, value in script.states}
        if not (acts := acts_of_today(script)):
            states = {name: np.full(count, value) for name, value in first_states.items()}
            return cls(np.ones(count, dtype=bool), states, np.zeros((count, (n + 1) * (n + 2) // 2)), [], [])
        nudged = performances * np.exp(np.vstack([np.zeros(n), _NUDGE * np.eye(n)]))[:, None]
        paths, seen = Paths(np, script, nudged.shape[:2]), Seen(np, lambda k: nudged[:, :, k], script)
        paths.states, choices, endings = first_states, [], []
        for act in acts:
            own = act._replace(when=_own(act.when, contracts), amount=_own(act.amount, contracts))
            discount = model.discount(act.paid or 0.0)
            if act.verb in CHOICES:
                allowed = paths.holds(own, seen)[0] > 0
                choices.append((act, allowed, _results(paths.value + discount * _amount(own, seen), n)))
            applies = paths.apply(own, seen, discount)
            if act.verb == REDEEM:
                endings.append((act, applies[0] > 0))
        states = {name: (value + 0 * paths.alive)[0] for name, value in paths.states.items()}
        return cls(paths.alive[0] > 0, states, _results(paths.value, n), choices, endings)

    def with_future(self, results: Array) -> Array:
        """From the results of going on after today."""
        return self._decided(results)[0]

    def ends_today(self, results: Array) -> list[tuple[Act, Array]]:
        """The acts that may end the contract today, each with where it applies. The first that does counts."""
        return [*self._decided(results)[1], *self.endings]

    def _decided(self, results: Array) -> tuple[Array, list[tuple[Act, Array]]]:
        results, taken = self.paid + np.where(self.alive[:, None], results, 0), list[tuple[Act, Array]]()
        for act, allowed, ending in reversed(self.choices):
            taken.insert(0, (act, allowed & ((ending[:, 0] > results[:, 0]) == (act.verb == HOLDER_MAY))))
            results = np.where(taken[0][1][:, None], ending, results)
        return results, taken


def acts_of_today(script: Script) -> list[Act]:
    firsts = ((step, step.acts[0]) for step in script.steps)
    return [act for step, act in firsts if act.time == 0 or (step.watching == "continuous" and step.start == 0)]


def _own(given: Any, contracts: Array) -> Any:
    """A number or an expression, with those contracts' values in the place of any Lanes."""
    if isinstance(given, Node):
        return Node(given.kind, tuple(_own(part, contracts) for part in given.parts))
    return given.values[contracts] if isinstance(given, Lanes) else given


def _amount(act: Act, seen: Seen) -> Array:
    return np.asarray(evaluate(act.amount, seen))


def _results(values: Array, n: int) -> Array:
    """Of an amount that is linear in the spots."""
    value, *nudged = values
    gradient = (np.array(nudged) - value).T / _NUDGE
    gradient[np.abs(gradient) > _STEEPEST * np.maximum(np.abs(value), 1)[:, None] / 10] = 0
    first, second = upper_entries(n)
    return np.column_stack([value, gradient, gradient[:, first] * (first == second)])
