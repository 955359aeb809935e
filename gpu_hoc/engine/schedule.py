"""The stages of a march: which grid carries which time steps. Both solvers follow the same list.

Time runs back from t = 1, maturity, to t = 0, today.
"""

import math
from itertools import pairwise

from ..scheme.records import Exercise, Stage
from .problem import Problem

# Nodes further than radius * sqrt(t) cannot be reached from the spot, so the grid is cut at these times.
_CROPS = (0.75, 0.5, 0.3125, 0.1875)
# The spacing first halves here, and again each time that t has fallen to a quarter.
FIRST_ZOOM = 1 / 16
_SLACK = 1e-9


def adaptive(problem: Problem, level: int, radius: float, zooms: int, reach: float = 0) -> list[Stage]:
    """The march with h = 1 / level and dt = h² / 3, exact at every Bermudan date.

    `zooms` halvings of the spacing near today resolve an exercise boundary, or a date, close to the
    spot. `reach` widens every grid, for read-outs away from the spot.
    """
    h = 1 / level
    half = math.ceil((radius + reach) * level - _SLACK)
    if not problem.early:
        return [Stage(2 * half + 1, h, 3 * level**2, h * h / 3, 1.0, Exercise.NONE)]
    changes = [(t, False) for t in _CROPS] + [(FIRST_ZOOM / 4**k, True) for k in range(zooms)]
    dates = [0.0, *filter(None, problem.dates)]
    each_step = Exercise.EVERY_STEP if problem.american else Exercise.NONE
    stages, t = [], 1.0
    while dates:
        while changes and t <= changes[0][0] * (1 + _SLACK):
            if changes.pop(0)[1]:
                h, half = h / 2, 2 * half - 4
            half = min(half, math.ceil((radius * math.sqrt(t) + reach) / h) + 2)
        dt = h * h / 3
        left = (t - dates[-1]) / dt
        steps = math.floor(left + _SLACK * 1e3)
        if changes:
            steps = min(steps, max(math.ceil((t - changes[0][0]) / dt - _SLACK * 1e3), 1))
        if steps == 0:
            steps, dt, left = 1, t - dates[-1], 1
        lands = left - steps <= _SLACK * 1e3
        exercise = Exercise.ON_DATE if lands and dates[-1] > 0 else each_step
        stages.append(Stage(2 * half + 1, h, steps, dt, t, exercise))
        t = dates.pop() if lands else t - steps * dt
    return stages


def fixed(problem: Problem, radius: float, points: int | None, steps: int | None) -> list[Stage]:
    """One grid. Whichever of `points` and `steps` is missing follows from dt = h² / 3."""
    if points is None:
        h = math.sqrt(3 / (steps or 1))
        points = 2 * max(math.ceil(radius / h), 3) + 1
    else:
        h = 2 * radius / (points - 1)
        if steps is None:
            h = math.sqrt(3 / math.ceil(3 / h**2))
    steps = steps or round(3 / h**2)
    stages = []
    for start, end in pairwise([1.0, *filter(None, reversed(problem.dates)), 0.0]):
        count = max(round(steps * start) - round(steps * end), 1)
        exercise = Exercise.ON_DATE if end > 0 else Exercise.EVERY_STEP if problem.american else Exercise.NONE
        stages.append(Stage(points, h, count, (start - end) / count, start, exercise))
    return stages
