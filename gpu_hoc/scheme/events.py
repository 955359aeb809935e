"""What can happen to a contract on a date; kernels/events.cuh is the twin.

A contract has a grid of values for each of its states. All start from the payoff, and today it is in state 0.
An event turns the values just after its date into those just before it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from ..declarations import OBLIQUE_WIDTH, EventKind
from .exercise import Obstacle
from .phi4 import soft_ramp


@dataclass(frozen=True)
class Event(ABC):
    time: float
    kind: ClassVar[EventKind]
    name: ClassVar[str]  # for routes, and for their refusals
    states: ClassVar[int] = 1  # that it acts on
    is_exercise: ClassVar[bool] = False  # whether the holder may take the payoff then

    def at(self, time: float) -> "Event":
        return replace(self, time=time)

    @staticmethod
    @abstractmethod
    def apply(states: list[Any], obstacle: Obstacle, t: float, oblique: bool) -> list[Any]:
        """`oblique` says that the grid is tilted against the payoff's kinks."""


class ExerciseDate(Event):
    kind, name, is_exercise = EventKind.EXERCISE, "Bermudan exercise", True

    @staticmethod
    def apply(states: list[Any], obstacle: Obstacle, t: float, oblique: bool) -> list[Any]:
        """The larger of waiting and exercising, with the new kink smoothed."""
        xp, width = obstacle.xp, OBLIQUE_WIDTH if oblique else 1.0
        gain = obstacle.value(t, width) - states[0]
        squared = xp.zeros_like(gain)
        for axis in range(1, gain.ndim):
            before = (slice(None),) * axis
            change = gain[(*before, slice(2, None))] - gain[(*before, slice(None, -2))]
            squared[(*before, slice(1, -1))] += change * change
        return [states[0] + soft_ramp(xp, gain, xp.sqrt(squared) * (width / 2)), *states[1:]]


EVENTS: dict[EventKind, type[Event]] = {event.kind: event for event in (ExerciseDate,)}
