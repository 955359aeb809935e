"""Follows a contract's rules along paths of the spots, all at once. The paths may be simulated, or the one that was."""

import functools
from collections.abc import Callable
from typing import Any

from .expressions import evaluate
from .rules import BASKET, BEST, CHOICES, PAY, SET, WORST, asset_of
from .script import Act, Script


class Seen(dict[str, Any]):
    """The names that rules read at one moment, each worked out when it is first read."""

    def __init__(self, xp: Any, performances: Callable[[int], Any], script: Script) -> None:
        super().__init__()
        self._xp, self._performance, self._weights = xp, performances, script.weights
        self.states: dict[str, Any] = {}

    def __missing__(self, name: str) -> Any:
        if name in self.states:
            return self.states[name]
        if (asset := asset_of(name)) is not None:
            self[name] = self._performance(asset)
            return self[name]
        each = [self[f"performance{k + 1}"] for k in range(len(self._weights))]
        if name == BASKET:
            self[name] = sum(weight * one for weight, one in zip(self._weights, each, strict=True))
        else:
            self[name] = functools.reduce({WORST: self._xp.minimum, BEST: self._xp.maximum}[name], each)
        return self[name]


class Paths:
    """Every field has one entry for each path. A choice is taken as not made."""

    def __init__(self, xp: Any, script: Script, shape: int | tuple[int, ...]) -> None:
        self._xp = xp
        self.alive = xp.ones(shape)
        self.value = xp.zeros(shape)  # of all that has been paid, in today's money
        self.states: dict[str, Any] = dict(script.states)

    def holds(self, act: Act, seen: Seen) -> Any:
        seen.states = self.states
        return self.alive * (evaluate(act.when, seen, self._xp) != 0)

    def apply(self, act: Act, seen: Seen, discount: float, holds: Any = None) -> Any:
        """Returns 1 for the paths that it applied to. `holds` stands in for the act's own condition."""
        xp, seen.states = self._xp, self.states
        if act.verb in CHOICES:
            return 0 * self.alive
        holds = self.holds(act, seen) if holds is None else holds
        amount = evaluate(act.amount, seen, xp)
        if act.verb == SET:
            self.states[act.state] = xp.where(holds > 0, amount, self.states[act.state])
            return holds
        self.value = self.value + xp.where(holds > 0, discount * amount, 0.0)
        if act.verb != PAY:
            self.alive = self.alive - holds
        return holds
