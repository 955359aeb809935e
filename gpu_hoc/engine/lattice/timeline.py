"""The stops of one march, the spacing of its grid at each, and the events there."""

import math
from bisect import bisect_right
from collections import defaultdict
from itertools import pairwise
from statistics import median
from typing import NamedTuple

import numpy as np

from ...products.expressions import Node, names_in
from ...products.rules import CHOICES
from ...products.script import Act, Script
from ...support.checks import Array
from .barriers import Watch, for_smoothing, watches_of
from .cases import TOUCHED, Action
from .charts import Atlas
from .events import Choice, Compiler, Event, States

# The `lattice` audit sets every number here. Lengths are in z, and are those of the first grid.
_OF_A_GAP = 1.6  # the spacing, over the root of the usual time between two dates
_OF_THE_LIFE = 0.5  # and at most, over the root of the life
# With more dates than this, what each leaves at a level adds up, and coarse grids agree on a wrong value.
_MANY_DATES = 64
_OF_MANY_GAPS = 1.0
_UNDER_A_SMILE = 0.8  # on the spacing
_WITH_A_CHOICE = 0.65
# Below this deviation along the correlations' narrowest direction, the spacing shrinks as its root, down to a share.
_NARROW = 0.3
_LEAST_FOR_NARROWNESS = 0.45
# Near today the spacing is at most this times the root of the time. Narrowness shrinks that too; and so does a choice
# on up to so many assets, past which a halving costs too many nodes.
_NEAR_TODAY = 1.0
_FEW_ASSETS = 3
_MOST_HALVINGS = 14
# Watching takes steps of (spacing / this)², and at least so many over its whole time.
_OF_A_WATCH = 0.8
_FEWEST_WATCHES = 20
# Near today those steps are at most this share of the time so far, plus a third of the spot's squared distance.
_GRADING = 0.3
# A step of less than this many days gives way to the days themselves.
_EVERY_DAY = 1.5
# Under a smile a step is at most this share of the time at which its period ends, and at most the second, in years.
_OF_A_PERIOD = 0.1
_LONGEST_DRIFT = 0.2
# Each level's spacing is smaller by this factor, and under a smile it has the second times the steps.
REFINEMENT = 1.3
_MORE_DRIFT_STEPS = 1.4
LEVELS = 14


class Phase(NamedTuple):
    """Rules of one date that make one event, or one choice."""

    acts: tuple[Act, ...]
    compiled: Event | Choice


class Stop(NamedTuple):
    time: float
    spacing: float  # of the grid here, and on the way here
    phases: list[Phase]
    shifts: dict[int, float]  # of each barrier that is watched here; one that starts afresh is at -1 less its number

    @property
    def has_a_choice(self) -> bool:
        return any(isinstance(phase.compiled, Choice) for phase in self.phases)


class Contract:
    """What every grid of a contract shares, in any market. `flag` is as for Compiler. Raises NotOnAGridError."""

    def __init__(self, script: Script, flag: str = "") -> None:
        self.script, self.watches, self.compiler = script, watches_of(script), Compiler(script, flag)
        self.flag = flag
        self._watched = {watch.step for watch in self.watches}
        self.dated: dict[float, list[tuple[float, Act]]] = defaultdict(list)  # each with its rule's place
        self._last_read: dict[str, float] = {}
        for number, step in enumerate(script.steps):
            for act in step.acts if number not in self._watched else ():
                if act.time > 0:
                    self.dated[act.time].append((number, act))
                    self._last_read |= {
                        name: act.time
                        for name in names_in(act.when) | names_in(act.amount)
                        if act.time > self._last_read.get(name, 0)
                    }
        self._last_read[flag] = math.inf
        self._state_names = [name for name, _ in script.states]

    def read_after(self, time: float) -> frozenset[str]:
        return frozenset(name for name in self._state_names if self._last_read.get(name, 0) > time)

    def check(self) -> None:
        """Follows the states through every date, to meet whatever a grid cannot price."""
        first = dict(self.script.states)
        states = frozenset([tuple(first[name] for name in self.compiler.discrete)])
        dated = self.script.by_date()
        for watch in self.watches:
            act = self.script.steps[watch.step].acts[-1]
            for time in {watch.end, *(t for t in dated if watch.start < t < watch.end)} if not watch.day else ():
                dated.setdefault(time, []).insert(0, act._replace(time=time))
        for time in sorted(dated):
            states = self.phases(dated[time], states)[1]

    def phases(self, acts: list[Act], states: frozenset[States]) -> tuple[list[Phase], frozenset[States]]:
        """Of one date, in order; and the states that it may leave."""
        groups: list[list[Act]] = []
        for act in acts:
            if not groups or act.verb in CHOICES or groups[-1][0].verb in CHOICES:
                groups.append([])
            groups[-1].append(act)
        phases = []
        for number, group in enumerate(groups, 1):
            actions = tuple(Action(*act[1:5]) for act in group)
            if group[0].verb in CHOICES:
                phases.append(Phase(tuple(group), self.compiler.choice(actions[0], states)))
                continue
            event = self.compiler.event(
                actions, states, self.read_after(group[0].time - 1e-13 * (number < len(groups)))
            )
            phases.append(Phase(tuple(group), event))
            states = event.after
        return phases, states


class Timeline:
    """Of a contract in a market. `clearance` is the distance in z from the spots to the nearest watched level."""

    def __init__(
        self, contract: Contract, atlases: list[Atlas], correlation: Array, clearance: float, tol: float
    ) -> None:
        self._contract, self._clearance, maturity = contract, clearance, contract.script.maturity
        self._period_ends = sorted(
            {maturity, *(t for atlas in atlases if not atlas.charts.is_linear for t in atlas.starts[1:])}
        )
        self._under_a_smile = not all(atlas.charts.is_linear for atlas in atlases)
        own = {0.0, maturity, *contract.dated, *(t for watch in contract.watches for t in (watch.start, watch.end))}
        jumps = {t for watch in contract.watches for t in watch.jumps}
        self._fixed = sorted(own | jumps | {t for atlas in atlases for t in (*atlas.starts, *atlas.cash)})

        gaps = np.diff(sorted(own)).tolist()
        gap, finer = median(gaps[1:] or gaps), min((tol / 1e-4) ** (1 / 6), REFINEMENT)
        spacing = min(
            (_OF_A_GAP if len(gaps) <= _MANY_DATES else _OF_MANY_GAPS) * math.sqrt(gap),
            _OF_THE_LIFE * math.sqrt(maturity),
        )
        narrowest = math.sqrt(max(np.linalg.eigvalsh(correlation)[0], 0))
        for_narrowness = min(max(math.sqrt(narrowest / _NARROW), _LEAST_FOR_NARROWNESS), 1)
        for_choices = _WITH_A_CHOICE if contract.script.has_choices else 1
        spacing *= for_narrowness * min(for_choices, _UNDER_A_SMILE if self._under_a_smile else 1)
        self._near_today = _NEAR_TODAY * finer * for_narrowness * (for_choices if len(atlases) <= _FEW_ASSETS else 1)
        for watch in contract.watches:
            longest = min((watch.end - watch.start) / _FEWEST_WATCHES, gap)
            spacing = min(spacing, _OF_A_WATCH * math.sqrt(max(longest, watch.day) or maturity))
        self._first_spacing, self._finer = spacing * finer, finer

    def stops(self, level: float, states: frozenset[States]) -> list[Stop]:
        """From the first after today to the last at which the contract may be alive."""
        contract, shrink = self._contract, REFINEMENT**-level
        spacing, grading = self._first_spacing * shrink, _GRADING * (self._finer * shrink) ** 2
        longest = (spacing / _OF_A_WATCH) ** 2

        def watching_step(t: float) -> float:
            return min(longest, grading * (t + self._clearance**2 / 3))

        # The days themselves are watched until the steps are longer, and from then on every stop is.
        days: dict[float, list[tuple[float, Act]]] = defaultdict(list)
        coarse_from = []
        for watch in contract.watches:
            acts = contract.script.steps[watch.step].acts if watch.day else ()
            exact = [act for act in acts if watching_step(act.time - watch.day) < _EVERY_DAY * watch.day]
            for act in exact:
                days[act.time].append((watch.step, act))
            coarse_from.append(exact[-1].time if exact else watch.start)

        times = [0.0]
        for start, end in pairwise(sorted({*self._fixed, *days})):
            watched = any(
                first <= start < watch.end for first, watch in zip(coarse_from, contract.watches, strict=True)
            )
            while watched and (step := watching_step(start)) < longest and end - start > 2 * step:
                times.append(start := start + step)
            count = max(
                self._drift_steps(start, end, level),
                math.ceil((end - start) / watching_step(start) - 1e-6) if watched else 1,
            )
            times += [start + (end - start) * n / count for n in range(1, count)] + [end]

        stops, near_today = [], self._near_today * shrink
        gaps = [_gaps([t for t in times if watch.covers(t)]) for watch in contract.watches]
        for earlier, time in pairwise(times):
            ordered, shifts = [*contract.dated.get(time, ()), *days.get(time, ())], {}
            wanted = near_today * math.sqrt(time)
            for number, (first, watch) in enumerate(zip(coarse_from, contract.watches, strict=True)):
                before, after = gaps[number].get(time, (0.0, 0.0))
                if first < time and watch.covers(time):
                    shifts[number] = watch.shift(before, after, time in watch.jumps)
                    # What happened on the way to a date comes before its rules.
                    ordered.append((watch.step if watch.day else -1, self._touch(watch, number, time)))
                if time in watch.restarts:
                    shifts[-1 - number] = watch.shift(after, 0, True)
                    ordered.append((math.inf, self._touch(watch, -1 - number, time)))
                if watch.start < time <= watch.end:
                    wanted = min(
                        wanted, REFINEMENT * _OF_A_WATCH * math.sqrt(max(watching_step(time), watch.day * shrink**0.5))
                    )
            phases, states = contract.phases([act for _, act in sorted(ordered, key=lambda pair: pair[0])], states)
            halvings = min(max(math.ceil(math.log2(spacing / wanted) - 1e-9), 0), _MOST_HALVINGS)
            shifts = {
                number: shift + for_smoothing(spacing / 2**halvings, time - earlier) for number, shift in shifts.items()
            }
            stops.append(Stop(time, spacing / 2**halvings, phases, shifts))
            if not states:
                break
        return stops

    def _drift_steps(self, start: float, end: float, level: float) -> int:
        if not self._under_a_smile:
            return 1
        period_end = self._period_ends[bisect_right(self._period_ends, start)]
        needed = (end - start) / min(_OF_A_PERIOD * period_end, _LONGEST_DRIFT) / self._finer**3
        return math.ceil(needed * _MORE_DRIFT_STEPS**level - 1e-6)

    def _touch(self, watch: Watch, number: int, time: float) -> Act:
        return self._contract.script.steps[watch.step].acts[-1]._replace(time=time, when=Node(TOUCHED, (number,)))


def _gaps(times: list[float]) -> dict[float, tuple[float, float]]:
    """From each time but the first to its two neighbours. After the last there is none."""
    steps = [*np.diff(times).tolist(), 0.0]
    return dict(zip(times[1:], pairwise(steps), strict=True))
