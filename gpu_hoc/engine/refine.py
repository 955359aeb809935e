"""The accuracy promise: climb the ladder of grids with the contracts that still need it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..checks import Array
from ..scheme.records import Stage
from . import schedule
from .certain import certain_value
from .frame import Frame, choose_frame, records
from .ladder import Ladder, unseen_error, zooms
from .problem import Problem
from .solve import Engine


@dataclass(frozen=True)
class Plan:
    """The grids on which each contract is solved. Bumped contracts reuse them."""

    frame: Frame
    ladder: Ladder
    rung: Array  # the finest grid, as an index into the ladder's levels
    zooms: Array
    fixed: tuple[int | None, int | None] | None = None  # points and steps, in place of the ladder

    @classmethod
    def first(cls, problem: Problem, engine: Engine, tol: float) -> "Plan":
        ladder = Ladder.for_problem(problem)
        rung = ladder.first_rung(problem, engine.coupled, tol)
        return cls(choose_frame(problem, engine.coupled, tol), ladder, rung, zooms(problem, tol))

    def take(self, index: Array) -> "Plan":
        return replace(self, frame=self.frame.take(index), rung=self.rung[index], zooms=self.zooms[index])

    def groups(self, problem: Problem, index: Array, rung: Array) -> Iterator[tuple[Array, list[Stage]]]:
        """Sorts the contracts at `index` by the march that they need on their `rung`."""
        keys = (self.frame.radius[index] * 4 * 32 + self.zooms[index]) * 32 + rung[index]
        for key in set(keys.tolist()):
            members = index[keys == key]
            one = members[0]
            radius = float(self.frame.radius[one])
            if self.fixed:
                yield members, schedule.fixed(problem, radius, *self.fixed)
            else:
                yield members, schedule.adaptive(problem, self.ladder.levels[rung[one]], radius, self.zooms[one])


@dataclass(frozen=True)
class Solution:
    results: Array  # (count, results): the value before any exercise today, then derivatives in x
    error: Array
    finest: Array  # the value on the finest grid alone
    plan: Plan


def refine(
    problem: Problem,
    engine: Engine,
    tol: float,
    derivatives: bool = False,
    settled: Callable[[Frame, Array, Array], Array] | None = None,
) -> Solution:
    """Solves until the error estimate meets `tol`, or until the next grid would cost too much.

    `settled(frame, results, errors)` may ask for up to two more grids, for the derivatives' sake.
    """
    plan = Plan.first(problem, engine, tol)
    if derivatives and problem.american:
        # Gamma jumps at the exercise boundary, so the last grid must tell which side the spot is on.
        plan = replace(plan, zooms=plan.zooms + 3)
    ladder, rung, count = plan.ladder, plan.rung, len(problem)
    contracts, unseen = records(problem, plan.frame), unseen_error(problem, tol)
    width = (problem.assets + 1) * (problem.assets + 2) // 2 if derivatives else 1
    history = np.full((count, ladder.span + 1, width), np.nan)
    results, error = np.zeros((count, width)), np.full(count, np.inf)
    certain = problem.certain
    if certain.any():
        results[certain, 0] = history[certain, -1, 0] = certain_value(problem.take(certain))
        error[certain] = unseen_error(problem.take(certain), 0)

    going, extra = ~certain, np.zeros(count, dtype=int)
    rung -= 1
    for solved in range(1, len(ladder.levels) + 1):
        going &= rung + 1 < len(ladder.levels)
        for members, stages in plan.groups(problem, np.flatnonzero(going), rung + 1):
            # The first grid is always solved, so that a failure still comes with a rough price.
            if solved > 1 and not engine.affords(stages):
                going[members] = False
                continue
            history[members, :-1] = history[members, 1:]
            history[members, -1] = results[members] = engine.at_spot(contracts[members], stages, derivatives)
            rung[members] += 1
        index = np.flatnonzero(going)
        if solved > ladder.span and len(index):
            results[index], errors = ladder.estimate(history[index], rung[index])
            error[index] = np.abs(errors[:, 0]) + unseen[index]
            done = np.abs(errors[:, 0]) <= np.maximum(tol - unseen[index], tol / 10)
            if settled:
                extra[index] += done
                done &= (extra[index] > 2) | settled(plan.frame.take(index), results[index], errors)
            going[index[done]] = False
        going &= np.isfinite(results[:, 0])
        if not going.any():
            break
    return Solution(results, error, history[:, -1, 0], plan)


def fixed_plan(problem: Problem, engine: Engine, tol: float, points: int | None, steps: int | None) -> Plan:
    """The edges and the quadrature get a thousandth of `tol`, which leaves the scheme's own error."""
    return replace(Plan.first(problem, engine, max(tol / 1000, 1e-11)), fixed=(points, steps))


def solve_on(problem: Problem, plan: Plan, engine: Engine, derivatives: bool = False) -> Array:
    """The results on the plan's final grids, with no refinement: (count, results)."""
    contracts, certain = records(problem, plan.frame), problem.certain
    span = 1 if plan.fixed else plan.ladder.span
    width = (problem.assets + 1) * (problem.assets + 2) // 2 if derivatives else 1
    values = np.zeros((len(problem), span, width))
    for back in range(span):
        rung = np.maximum(plan.rung - back, 0)
        for members, stages in plan.groups(problem, np.flatnonzero(~certain), rung):
            values[members, -1 - back] = engine.at_spot(contracts[members], stages, derivatives)
    results = values[:, 0] if plan.fixed else plan.ladder.extrapolate(values, np.maximum(plan.rung, span - 1))
    if certain.any():
        results[certain, 0] = certain_value(problem.take(certain))
    return results
