"""Daily and continuous watching, which needs no wall.

A level that is watched every Δ acts like a continuous one that lies 0.5826 √Δ deviations further out (Broadie,
Glasserman and Kou, 1997). So the lattice watches at its own steps, with the level moved towards the spot by
0.5826 (√Δ − √day). Where the value jumps at the level, as at maturity, steps of Δ take too much from that jump by
Δ/8 times the density's slope, and the level is moved back.
"""

import math
from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from ...products.expressions import NAME, Node, names_in
from ...products.rules import BEST, CHOICES, PAY, WORST, asset_of
from ...products.script import Script, Step
from ...products.terms import CONTINUOUS, DAILY, Numbers
from ...support.checks import Array
from .cases import NotOnAGridError

SHIFT = 0.5825971579390107  # −ζ(½) / √(2π)
# The density at a level is its slope times √(Δ/2), and rises by 0.74 times that slope. So that jump's share is given
# back by this times √Δ.
_BACK_AT_A_JUMP = 0.192
# A smoothed level acts as if it lay further out: by this times √Δ, times the spacing over √Δ to the next power. They
# are fitted to the closed form of one barrier, up to that last ratio.
_OUT_BY_SMOOTHING = 0.007
_POWER_OF_SMOOTHING = 7
_COARSEST_FITTED = 1.05


def for_smoothing(spacings: Array, steps: Array) -> Array:
    """What a level that is watched at such steps is moved towards the spot by, besides its shift."""
    roots = np.sqrt(steps)
    return np.asarray(_OUT_BY_SMOOTHING * roots * np.minimum(spacings / roots, _COARSEST_FITTED) ** _POWER_OF_SMOOTHING)


class Watch(NamedTuple):
    """A rule that applies once any performance leaves a box."""

    step: int  # its number in the script
    lows: Numbers
    highs: Numbers
    start: float
    end: float
    day: float  # 0 for continuous watching
    days: Array
    jumps: frozenset[float]  # the dates on which the value jumps at its levels
    restarts: frozenset[float]  # and those after which the density does
    pauses: tuple[tuple[float, float], ...] = ()  # from the last day before a jump's date to that date: not watched

    def covers(self, times: Array) -> Array:
        covered = times <= self.end
        for day, date in self.pauses:
            covered &= (times <= day) | (date < times)
        return covered

    def shift(self, before: Array, after: Array) -> Array:
        """In deviations of a year, towards the spot. `before` and `after` are the steps on either side."""
        return np.asarray(SHIFT * ((np.sqrt(before) + np.sqrt(after)) / 2 - math.sqrt(self.day)))

    def shift_at_a_jump(self, steps: Array) -> Array:
        roots = np.sqrt(steps)
        return np.asarray(SHIFT * (roots - math.sqrt(self.day)) - _BACK_AT_A_JUMP * roots * (1 - self.day / steps))

    def back_at_a_drop(self, drops: Array, steps: Array) -> Array:
        """For a lower level, in the same units. A large dividend leaves a jump in the density there, and a small one is
        a rise of the level that should count for half of the step."""
        most = _BACK_AT_A_JUMP * np.sqrt(steps)
        return np.asarray(most * np.tanh(drops / (2 * most)) * np.maximum(1 - self.day / steps, 0))


def watches_of(script: Script) -> list[Watch]:
    """The rules that coarser steps can stand for. Any other daily rule is applied on each of its days."""
    watches = []
    for number, step in enumerate(script.steps):
        if step.watching and (watch := _watch(script, number, step)):
            watches.append(watch)
        elif step.watching == CONTINUOUS:
            what = (
                "a choice at every instant"
                if step.acts[0].verb in CHOICES
                else "continuous watching of a basket or a moving level"
            )
            raise NotOnAGridError(what)
    return watches


def _watch(script: Script, number: int, step: Step) -> Watch | None:
    last, assets = step.acts[-1], len(script.initial)
    if last.verb in (PAY, *CHOICES) or not last.amount.is_number or any(act[1:] != last[1:] for act in step.acts):
        return None
    lows, highs = [0.0] * assets, [math.inf] * assets
    if not _narrow(last.when, lows, highs):
        return None
    others = [
        act for other in script.steps if other is not step for act in other.acts if step.start < act.time < last.time
    ]
    restarts = {act.time for act in others if last.state and act.state == last.state} | ({step.start} - {0.0})
    if last.state:
        jumps = {act.time for act in others if last.state in names_in(act.when) | names_in(act.amount)}
    else:
        jumps = {act.time for act in others}
    day = (last.time - step.start) / len(step.acts) if step.watching == DAILY else 0.0
    # A fresh start leaves out its own day, which no shift of the level can stand for.
    if day and (restarts or last.time == step.start):
        return None
    # What a date between two days sees is what the earlier of them saw.
    days = [step.start, *(act.time for act in step.acts)]
    seen_on = {time: days[bisect_right(days, time) - 1] if day else time for time in jumps}
    pauses = tuple((seen, time) for time, seen in sorted(seen_on.items()) if seen < time)
    jumps = {*seen_on.values(), *restarts, last.time} - {0.0}
    span = step.start, last.time, day, np.array(days[1:] if day else [])
    return Watch(number, tuple(lows), tuple(highs), *span, frozenset(jumps), frozenset(restarts), pauses)


def _narrow(touched: Node, lows: list[float], highs: list[float]) -> bool:
    """Narrows the box to where the condition fails. False if that is no box."""
    if touched.kind == "or" or (touched.kind == "and" and len(touched.parts) == 1):
        return all(_narrow(part, lows, highs) for part in touched.parts)
    if touched.kind not in ("<", "<=", ">", ">="):
        return False
    (quantity, level), below = touched.parts, touched.kind.startswith("<")
    if quantity.is_number:
        quantity, level, below = level, quantity, not below
    if quantity.kind != NAME or not level.is_number:
        return False
    name, assets = quantity.parts[0], range(len(lows))
    every = name == (WORST if below else BEST) or (name in (WORST, BEST) and len(lows) == 1)
    own = [k for k in assets if every or k == asset_of(name)]
    for k in own:
        lows[k], highs[k] = (
            (max(lows[k], level.parts[0]), highs[k]) if below else (lows[k], min(highs[k], level.parts[0]))
        )
    return bool(own)
