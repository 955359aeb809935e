"""A contract's rules, compiled date by date. Every grid of it shares this, in any market."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

from ...products.expressions import Node, names_in
from ...products.rules import CHOICES
from ...products.script import Act, Script
from .barriers import watches_of
from .cases import TOUCHED, Action
from .events import MOST_GRIDS, Compiler, Event, Phase, States


class Watching(NamedTuple):
    """What one watch does at one stop."""

    on_its_day: bool  # its own rule applies
    touches: bool  # its level is watched, moved so that this stop stands for its neighbours
    restarts: bool  # the same after the date's rules, for a fresh start


class Date(NamedTuple):
    """The rules of one stop. Stops that have no dated rule share these."""

    phases: tuple[Phase, ...]
    acts: list[Act]
    paid: tuple[float, ...]  # 0 for no payment, and then each act's time of payment: NaN for at once
    after: frozenset[States]  # that it may leave
    grids: int  # that are needed before it; 0 if as many as after it


class Contract:
    """`flag` and `most_grids` are as for Compiler. Raises NotOnAGridError."""

    def __init__(self, script: Script, flag: str = "", most_grids: float = MOST_GRIDS) -> None:
        self.script, self.watches, self.compiler = script, watches_of(script), Compiler(script, flag, most_grids)
        self.flag = flag
        self.dated: dict[float, list[tuple[float, Act]]] = defaultdict(list)  # each with its rule's place
        self._last_read = {name: 0.0 for name, _ in script.states}
        watched = {watch.step for watch in self.watches}
        for number, step in enumerate(script.steps):
            for act in step.acts if number not in watched else ():
                if act.time > 0:
                    self.dated[act.time].append((number, act))
                    for name in (names_in(act.when) | names_in(act.amount)) & self._last_read.keys():
                        self._last_read[name] = max(self._last_read[name], act.time)
        if flag in self._last_read:
            self._last_read[flag] = math.inf
        self._last_reads = sorted(self._last_read.values())
        self._dates: dict[Hashable, Date] = {}

    def read_after(self, time: float) -> frozenset[str]:
        return frozenset(name for name, last in self._last_read.items() if last > time)

    def check(self) -> None:
        """Follows the states through every date, to meet whatever a grid cannot price."""
        first = dict(self.script.states)
        states = frozenset([tuple(first[name] for name in self.compiler.discrete)])
        dated = self.script.by_date()
        for watch in self.watches:
            act = self.script.steps[watch.step].acts[-1]
            for time in {watch.end, *(t for t in dated if watch.start < t < watch.end)} if not watch.day else ():
                dated.setdefault(time, []).insert(0, act)
        for time in sorted(dated):
            states = self._compiled(time, dated[time], states).after

    def date(self, time: float, watching: tuple[tuple[bool, ...], ...], states: frozenset[States]) -> Date:
        """`watching` has the fields of a Watching for each watch, and `states` are those that may arrive."""
        key = time if time in self.dated else -bisect_right(self._last_reads, time), watching, states
        if key not in self._dates:
            self._dates[key] = self._compiled(time, self._acts(time, [Watching(*own) for own in watching]), states)
        return self._dates[key]

    def _acts(self, time: float, watching: list[Watching]) -> list[Act]:
        ordered = list(self.dated.get(time, ()))
        for number, (watch, own) in enumerate(zip(self.watches, watching, strict=True)):
            act = self.script.steps[watch.step].acts[-1]
            if own.on_its_day:
                ordered.append((watch.step, act))
            if own.touches:
                # What happened on the way to a date comes before its rules.
                ordered.append((watch.step if watch.day else -1, act._replace(when=Node(TOUCHED, (number,)))))
            if own.restarts:
                ordered.append((math.inf, act._replace(when=Node(TOUCHED, (-1 - number,)))))
        return [act for _, act in sorted(ordered, key=lambda pair: pair[0])]

    def _compiled(self, time: float, acts: list[Act], states: frozenset[States]) -> Date:
        """A choice is a phase of its own, and the acts between two choices make one event."""
        starts = [n for n, act in enumerate(acts) if n == 0 or act.verb in CHOICES or acts[n - 1].verb in CHOICES]
        phases = []
        for first, end in zip(starts, [*starts[1:], len(acts)], strict=False):
            actions = tuple(Action(*act[1:5]) for act in acts[first:end])
            if actions[0].verb in CHOICES:
                phases.append(Phase(self.compiler.choice(actions[0], states), first))
                continue
            event = self.compiler.event(actions, states, self.read_after(time - 1e-13 * (end < len(acts))))
            phases.append(Phase(event, first))
            states = event.after
        paid = 0.0, *(math.nan if act.paid is None else act.paid for act in acts)
        grids = next((len(compiled.sums) for compiled, _ in phases if isinstance(compiled, Event)), 0)
        return Date(tuple(phases), acts, paid, states, grids)
