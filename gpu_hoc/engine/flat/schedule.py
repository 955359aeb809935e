"""The stages of a march: which grid carries which time steps. Both solvers follow the same list.

Time runs back from t = 1, maturity, to t = 0, today. A march lands exactly on each stopping time.
"""

import math
from typing import NamedTuple

from ...scheme.declarations import EventKind, Stage
from .problem import Problem

# Nodes further than radius * sqrt(t) cannot be reached from the spot, so the grid is cut at these times.
_CROPS = (0.75, 0.5, 0.3125, 0.1875)
# The spacing first halves here, and again each time that t has fallen to a quarter.
FIRST_REFINEMENT = 1 / 16
# For derivatives in the spots it halves no later than this many steps from today, which matters on the coarsest grids.
_STEPS_FOR_DERIVATIVES = 3
# A crop spares two cells. Gamma feels every crop's edges, so for it a fine grid spares this many deviations.
_SPARE_FOR_DERIVATIVES = 1 / 3
_SLACK = 1e-9


class Stop(NamedTuple):
    time: float
    event: EventKind
    period: int  # of the market, on the way back to this time


class Timeline(NamedTuple):
    """All that a schedule knows of a contract."""

    stops: tuple[Stop, ...]  # from the latest to today
    american: bool
    head_start: bool  # whether smoothing the payoff should stand for the first step
    reach: float = 0  # how many deviations wider the grid is until the earliest event
    for_derivatives: bool = False

    @classmethod
    def of(cls, problem: Problem, asset_axes: bool = False) -> "Timeline":
        changes = problem.market.changes
        marks = [(event.time, event.kind) for event in problem.events if event.time > 0]
        marks += [(t, EventKind.NONE) for t in (0.0, *changes) if t not in problem.dates]
        marks.sort(key=lambda mark: mark[0])
        stops = tuple(Stop(t, kind, sum(change <= t for change in changes)) for t, kind in reversed(marks))
        return cls(stops, problem.american, problem.american and not asset_axes, problem.reach)

    def stage(self, points: int, h: float, steps: int, dt: float, start: float, to: Stop, lands: bool) -> Stage:
        event = to.event if lands else EventKind.NONE
        return Stage(points, h, steps, dt, start, self.american, event, to.period)


def adaptive(timeline: Timeline, resolution: int, radius: float, refinements: int, reach: float = 0) -> list[Stage]:
    """The march with h = 1 / resolution and dt = h² / 3.

    Each local refinement halves the spacing near today, to resolve an exercise boundary or a date close to the
    spot. `reach` widens every grid, for read-outs away from the spot.
    """
    h = 1 / resolution
    half = math.ceil((radius + reach + timeline.reach) * resolution - _SLACK)
    if not timeline.american and len(timeline.stops) == 1:
        return [timeline.stage(2 * half + 1, h, 3 * resolution**2, h * h / 3, 1.0, timeline.stops[0], True)]
    first = max(FIRST_REFINEMENT, timeline.for_derivatives * _STEPS_FOR_DERIVATIVES * h * h / 3)
    changes = sorted([(t, False) for t in _CROPS] + [(first / 4**k, True) for k in range(refinements)], reverse=True)
    spare = max(2, timeline.for_derivatives * math.ceil(_SPARE_FOR_DERIVATIVES * resolution - _SLACK))
    stages, stops, t = [], list(reversed(timeline.stops)), 1.0
    head_start = timeline.head_start and stops[-1].time < 1 - h * h
    t -= head_start * h * h / 3
    while stops:
        while changes and t <= changes[0][0] * (1 + _SLACK):
            if changes.pop(0)[1]:
                h, half = h / 2, 2 * half - 4
            wider = reach + (timeline.reach and timeline.reach * any(stop.event for stop in stops))
            half = min(half, math.ceil((radius * math.sqrt(t) + wider) / h) + spare)
        dt, stop = h * h / 3, stops[-1]
        left = (t - stop.time) / dt
        steps = math.floor(left + _SLACK * 1e3)
        if changes:
            steps = min(steps, max(math.ceil((t - changes[0][0]) / dt - _SLACK * 1e3), 1))
        if steps == 0 and left > 0:
            steps, dt, left = 1, t - stop.time, 1
        lands = left - steps <= _SLACK * 1e3
        stages.append(timeline.stage(2 * half + 1, h, steps, dt, t, stop, lands))
        t = stops.pop().time if lands else t - steps * dt
    return [stages[0]._replace(head_start=head_start), *stages[1:]]


def fixed(timeline: Timeline, radius: float, points: int | None, steps: int | None) -> list[Stage]:
    """One grid. Whichever of `points` and `steps` is missing follows from dt = h² / 3."""
    if points is None:
        h = math.sqrt(3 / (steps or 1))
        points = 2 * max(math.ceil(radius / h), 3) + 1
    else:
        h = 2 * radius / (points - 1)
        if steps is None:
            h = math.sqrt(3 / math.ceil(3 / h**2))
    steps = steps or round(3 / h**2)
    stages, t = [], 1.0
    for stop in timeline.stops:
        count = max(round(steps * t) - round(steps * stop.time), int(t > stop.time))
        stages.append(timeline.stage(points, h, count, (t - stop.time) / max(count, 1), t, stop, True))
        t = stop.time
    first = stages[0]
    if timeline.head_start and first.explicit and first.steps > 2:
        stages[0] = first._replace(start=1 - first.dt, steps=first.steps - 1, head_start=True)
    return stages
