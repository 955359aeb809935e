"""The one loop of refinement: go on to finer grids with the contracts that still need them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..backends.tasks import results
from ..checks import Array
from ..declarations import GRIDS, Stage
from .plan import Plan
from .solve import Engine

_GREEKS_SHARE = 0.05


class ReadOut(Protocol):
    """What is wanted of a march."""

    @property
    def width(self) -> int: ...

    def affordable(self, stages: list[Stage]) -> bool: ...

    def __call__(self, members: Array, stages: list[Stage]) -> Array:
        """(members, width)"""


@dataclass(frozen=True)
class AtSpot:
    """The value and, with `derivatives`, its gradient and upper Hessian in x."""

    engine: Engine
    contracts: Array
    derivatives: bool

    @property
    def width(self) -> int:
        return results(self.engine.dimensions, self.derivatives)

    def affordable(self, stages: list[Stage]) -> bool:
        return self.engine.affords(stages)

    def __call__(self, members: Array, stages: list[Stage]) -> Array:
        return self.engine.at_spot(self.contracts[members], stages, self.derivatives)


@dataclass(frozen=True)
class Refined:
    """NaN, with an infinite error, for a contract that cannot afford its first grids."""

    results: Array  # (count, width), extrapolated
    errors: Array  # their estimates, with a sign
    history: Array  # (count, GRIDS, width), on the last grids alone
    plan: Plan


def next_is_cheap(plan: Plan, rows: Array, engine: Engine, solves: int = 1) -> Array:
    """Whether one more level is worth its work for a Greek's sake alone: a second or two of one core."""
    cheap = np.zeros(len(plan.level), dtype=bool)
    for members in plan.groups(rows[plan.level[rows] + 1 < len(plan.sequence.resolutions)]):
        cheap[members] = engine.affords(plan.stages(members[0], 1), share=_GREEKS_SHARE / solves)
    return cheap[rows]


def refine(plan: Plan, rows: Array, read_out: ReadOut, enough: Callable[[Refined, Array], Array]) -> Refined:
    """Solves each of `rows` until `enough(so far, rows)` holds for it, or the next grid would cost too much."""
    count, last = len(plan.level), len(plan.sequence.resolutions) - 1
    # From here on a contract's level is the finest that it has reached.
    plan = replace(plan, level=plan.level + GRIDS - 1)
    history = np.full((count, GRIDS, read_out.width), np.nan)
    refined = Refined(history[:, 0].copy(), np.full((count, read_out.width), np.inf), history, plan)
    aheads = range(1 - GRIDS, 1)
    while len(rows):
        solved = np.zeros(count, dtype=bool)
        for members in plan.groups(rows):
            marches = [plan.stages(members[0], ahead) for ahead in aheads]
            if read_out.affordable(marches[-1]):
                history[members, :-1] = history[members, 1:]
                for place, stages in enumerate(marches, -len(marches)):
                    history[members, place] = read_out(members, stages)
                plan.level[members] += aheads[-1]
                solved[members] = True
        rows, aheads = solved.nonzero()[0], range(1, 2)
        if len(rows):
            refined.results[rows], refined.errors[rows] = plan.sequence.estimate(history[rows], plan.level[rows])
            # A finer grid would not cure a NaN.
            rows = rows[~enough(refined, rows) & (plan.level[rows] < last) & ~np.isnan(refined.errors[rows, 0])]
    return refined
