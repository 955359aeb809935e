"""Refinement of the flat march: go on to finer grids with the contracts that still need them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ...backends.tasks import Marches, results
from ...scheme.declarations import GRIDS, Stage
from ...support.checks import Array
from ..solve import Engine
from .plan import Plan

_GREEKS_SHARE = 0.05
# Some of the contracts, and the stages that they share.
Request = tuple[Array, list[Stage]]


class ReadOut(Protocol):
    """What is wanted of a march."""

    @property
    def width(self) -> int: ...

    def affordable(self, stages: list[Stage]) -> bool: ...

    def __call__(self, requests: list[Request]) -> list[Array]:
        """Each is (members, width)."""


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

    def __call__(self, requests: list[Request]) -> list[Array]:
        return self.engine.at_spots(
            [Marches(self.contracts.take(rows, axis=0), stages) for rows, stages in requests], self.derivatives
        )


@dataclass(frozen=True)
class Refined:
    """NaN, with an infinite error, for a contract that cannot afford its first grids."""

    results: Array  # (count, width), extrapolated
    errors: Array  # their estimates, with a sign
    history: Array  # (count, GRIDS, width), on the last grids alone
    plan: Plan


def solve_once(plan: Plan, rows: Array, read_out: ReadOut, aheads: Sequence[int] = (0,)) -> tuple[Array, Array]:
    """The results on some levels, counted from each contract's own: (count, levels, width), and the rows solved.

    A contract that cannot afford the last of them gets NaN.
    """
    values, requests = np.full((len(plan.level), len(aheads), read_out.width), np.nan), list[Request]()
    for members in plan.groups(rows):
        marches = [plan.stages(members[0], ahead) for ahead in aheads]
        if plan.fixed or read_out.affordable(marches[-1]):
            requests += [(members, stages) for stages in marches]
    solved = np.zeros(len(plan.level), dtype=bool)
    for number, found in enumerate(read_out(requests) if requests else ()):
        members = requests[number][0]
        values[members, number % len(aheads)], solved[members] = found, True
    return values, solved.nonzero()[0]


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
        new, rows = solve_once(plan, rows, read_out, aheads)
        history[rows] = np.concatenate([history[rows, len(aheads) :], new[rows]], axis=1)
        plan.level[rows] += aheads[-1]
        aheads = range(1, 2)
        if len(rows):
            refined.results[rows], refined.errors[rows] = plan.sequence.estimate(history[rows], plan.level[rows])
            # A finer grid would not cure a NaN.
            rows = rows[~enough(refined, rows) & (plan.level[rows] < last) & ~np.isnan(refined.errors[rows, 0])]
    return refined
