"""What can happen to a contract on a date; kernels/events.cuh is the twin.

An event turns the values just after its date into those just before it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from .declarations import OBLIQUE_WIDTH, RIDGE_REACH, EventKind
from .exercise import Obstacle
from .phi4 import soft_ramp


@dataclass(frozen=True)
class Event(ABC):
    time: float
    kind: ClassVar[EventKind]
    name: ClassVar[str]  # for routes, and for their refusals
    is_exercise: ClassVar[bool] = False  # whether the holder may take the payoff then

    def at(self, time: float) -> "Event":
        return replace(self, time=time)

    @staticmethod
    @abstractmethod
    def apply(waiting: Any, obstacle: Obstacle, t: float, oblique: bool) -> Any:
        """`oblique` says that the grid is tilted against the payoff's kinks."""


class ExerciseDate(Event):
    kind, name, is_exercise = EventKind.EXERCISE, "Bermudan exercise", True

    @staticmethod
    def apply(waiting: Any, obstacle: Obstacle, t: float, oblique: bool) -> Any:
        """The larger of waiting and exercising, with the new kink smoothed."""
        xp, width = obstacle.xp, OBLIQUE_WIDTH if oblique else 1.0
        gain = obstacle.value(t, width) - waiting
        gain = soft_ramp(xp, gain, width * xp.sqrt(sum(change * change for change in _changes(xp, gain))))
        if len(rows := obstacle.ridged.nonzero()[0].tolist()):
            on_ridge = _gain_on_ridge(obstacle, waiting, t, width)
            for row in rows:
                gain[row] = on_ridge[row]
        return waiting + gain


@dataclass(frozen=True)
class DividendDate(Event):
    """Of the one asset of an American option. The holder may exercise just before it, unless the drop is a gain."""

    keep: float  # the share of the spot that the proportional part leaves
    cash: float  # over today's spot
    kind, name = EventKind.DIVIDEND, "discrete dividends"

    @staticmethod
    def apply(waiting: Any, obstacle: Obstacle, t: float, oblique: bool) -> Any:
        waiting = obstacle.before_dividend(waiting)
        chosen = ExerciseDate.apply(waiting, obstacle, t, oblique)
        return obstacle.xp.where(obstacle.is_short, waiting, chosen)


def _changes(xp: Any, values: Any) -> list[Any]:
    """Over a cell along each grid axis, by central differences; zero across an edge."""
    changes = []
    for axis in range(values.ndim - 1, 0, -1):
        before, change = (slice(None),) * axis, xp.zeros_like(values)
        change[(*before, slice(1, -1))] = (values[(*before, slice(2, None))] - values[(*before, slice(None, -2))]) / 2
        changes.append(change)
    return changes


def _gain_on_ridge(obstacle: Obstacle, waiting: Any, t: float, width: float) -> Any:
    """Exercise gains the less of a and b, which are smooth, and the band where that is positive may be narrower
    than a cell. So each kink is smoothed by itself: the ridge a = b if it is exercised, and the band's edges."""
    xp, slopes = obstacle.xp, _changes(obstacle.xp, waiting)
    (a, rise_a), (b, rise_b) = (
        (excess - waiting, [width * (r - slope) for r, slope in zip(rise, slopes, strict=True)])
        for excess, rise in obstacle.either_side(t)
    )
    aa, ab, bb = (
        sum(x * y for x, y in zip(one, other, strict=True))
        for one, other in ((rise_a, rise_a), (rise_a, rise_b), (rise_b, rise_b))
    )
    apart, across = b - a, xp.maximum(aa - 2 * ab + bb, 0.0)
    # From the side of a towards that of b.
    a_rises, b_falls, exercised = aa > ab, bb > ab, a * across + (aa - ab) * apart > 0
    edge_a, edge_b = soft_ramp(xp, a, xp.sqrt(aa)), soft_ramp(xp, b, xp.sqrt(bb))
    band = a - soft_ramp(xp, 0 - apart, xp.sqrt(across))
    band = band + xp.where(a_rises, edge_a - a, 0.0) + xp.where(b_falls, edge_b - b, 0.0)
    beside = xp.where(a_rises, 0.0, edge_a) + xp.where(b_falls, 0.0, edge_b)
    return xp.where(apart * apart < RIDGE_REACH**2 * across, xp.where(exercised, band, beside), edge_a)


EVENTS: dict[EventKind, type[Event]] = {event.kind: event for event in (ExerciseDate, DividendDate)}
