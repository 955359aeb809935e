"""The accuracy promise: climb the ladder of grids with the contracts that still need it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..checks import Array
from ..scheme.records import Stage
from . import schedule
from .certain import certain_value
from .frame import Frame, choose_frame, records
from .ladder import GRIDS, LOOSEST, Ladder, unseen_error, zooms
from .problem import Problem
from .solve import Engine


@dataclass(frozen=True)
class Plan:
    """The grids on which each contract is solved. Bumped contracts reuse them."""

    frame: Frame
    ladder: Ladder
    rung: Array  # the finest grid, as an index into the ladder's levels
    zooms: Array
    margin: Array  # added to the frame's radius, for the sake of derivatives in the spots
    fixed: tuple[int | None, int | None] | None = None  # points and steps, in place of the ladder

    @classmethod
    def first(cls, problem: Problem, engine: Engine, tol: float) -> "Plan":
        ladder = Ladder.for_problem(problem, engine.coupled)
        rung = ladder.first_rung(problem, engine.coupled, tol)
        frame = choose_frame(problem, engine.coupled, min(tol, LOOSEST))
        return cls(frame, ladder, rung, zooms(problem, tol), np.zeros(len(problem)))

    def take(self, index: Array) -> "Plan":
        arrays = {name: getattr(self, name)[index] for name in ("rung", "zooms", "margin")}
        return replace(self, frame=self.frame.take(index), **arrays)

    def groups(self, index: Array) -> Iterator[Array]:
        """Sorts the contracts at `index` by the march that they need."""
        keys = (((self.frame.radius * 32 + self.margin) * 4 * 32 + self.zooms) * 32 + self.rung)[index]
        return (index[keys == key] for key in set(keys.tolist()))

    def stages(self, problem: Problem, member: int, ahead: int = 0) -> list[Stage]:
        """One contract's march, `ahead` rungs from its own."""
        radius = float(self.frame.radius[member] + self.margin[member])
        if self.fixed:
            return schedule.fixed(problem, radius, *self.fixed)
        level = self.ladder.levels[self.rung[member] + ahead]
        return schedule.adaptive(problem, level, radius, int(self.zooms[member]))


@dataclass(frozen=True)
class Solution:
    results: Array  # (count, results): the value before any exercise today, then derivatives in x
    error: Array
    finest: Array  # the value on the finest grid alone
    plan: Plan
    price_rung: Array  # where the value met its tolerance; derivatives may have taken the plan further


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
        # Gamma jumps at the exercise boundary, so next to it the last grid must tell which side the spot is on.
        plan = replace(plan, zooms=zooms(problem, min(tol, 1e-5)) + 2 * _near_boundary(problem, plan, engine))
    if derivatives:
        plan = replace(plan, margin=_margin(problem, plan.frame))
    ladder, rung, count = plan.ladder, plan.rung, len(problem)
    contracts, unseen = records(problem, plan.frame), unseen_error(problem, tol)
    history = np.full((count, GRIDS, _width(problem, derivatives)), np.nan)
    results, error = np.zeros_like(history[:, 0]), np.zeros(count)
    certain = problem.certain
    if certain.any():
        results[certain, 0] = history[certain, -1, 0] = certain_value(problem.take(certain))
        error[certain] = unseen_error(problem.take(certain), 0)

    index, extra, new = (~certain).nonzero()[0], np.zeros(count, dtype=int), GRIDS
    # A bump can make a certain contract random, so it too needs a rung with grids below it.
    rung += np.where(certain, GRIDS - 1, -1)
    while len(index):
        stuck = np.zeros(count, dtype=bool)
        for members in plan.groups(index):
            marches = [plan.stages(problem, members[0], ahead + 1) for ahead in range(new)]
            if not engine.affords(marches[-1]):
                stuck[members] = True
                continue
            group, values = (
                contracts[members],
                np.roll(history[members], -1, axis=1) if new == 1 else history[members],
            )
            for place, stages in enumerate(marches, GRIDS - new):
                values[:, place] = engine.at_spot(group, stages, derivatives)
            history[members] = values
            rung[members] += new
        results[index], errors = ladder.estimate(history[index], rung[index])
        seen = np.abs(errors[:, 0]) + ladder.hidden_error(problem, rung)[index]
        error[index] = seen + unseen[index]
        # NaN counts as done: a finer grid would not cure it.
        going = seen > np.maximum(tol - unseen[index], tol / 10)
        if settled:
            extra[index] += ~going & ~stuck[index]
            going |= (extra[index] <= 2) & ~settled(plan.frame.take(index), results[index], errors) & (seen >= 0)
        if new == GRIDS and stuck.any():
            # Not even the first grids are affordable.
            results[stuck], error[stuck], rung[stuck] = np.nan, np.inf, 1
        index, new = index[going & ~stuck[index] & (rung[index] + 1 < len(ladder.levels))], 1
    if derivatives and problem.american:
        # Where two grids put the spot on different sides of the boundary, extrapolation would overshoot.
        coarse, fine = history[:, -2:, problem.assets + 1 :].swapaxes(0, 1)
        astride = np.abs(fine - coarse).max(axis=1) > 0.05 * np.abs(fine).max(axis=1)
        results[astride, 1:] = history[astride, -1, 1:]
    return Solution(results, error, history[:, -1, 0], plan, rung - np.maximum(extra - 1, 0))


def _margin(problem: Problem, frame: Frame) -> Array:
    """Gamma magnifies what the edges leave, exp(-radius² / 2), by 1 / narrowness². Ten times does no harm."""
    if not problem.early:
        return np.ones(len(problem))
    needed = np.sqrt(frame.radius**2 - 2 * np.log(np.minimum(10 * frame.narrowness**2, 1)))
    return np.maximum(np.round(4 * (needed - frame.radius)) / 4, 0 if problem.american else 0.25)


def _near_boundary(problem: Problem, plan: Plan, engine: Engine) -> Array:
    """False where the coarsest grid shows the spot well clear of exercise.

    At d standard deviations from the boundary, waiting beats exercise by at most about d² times the carry.
    """
    contracts, value = records(problem, plan.frame), np.full(len(problem), np.nan)
    for members in plan.groups(np.arange(len(problem))):
        if engine.affords(stages := plan.stages(problem, members[0])):
            value[members] = engine.at_spot(contracts[members], stages, False)[:, 0]
    gain = value - problem.sign * (problem.underlying(problem.spot) - problem.strike)
    return ~(gain > 0.05 * problem.carry + 2e-3)


def fixed_plan(problem: Problem, engine: Engine, tol: float, points: int | None, steps: int | None) -> Plan:
    """The edges and the quadrature get a thousandth of `tol`, which leaves the scheme's own error."""
    return replace(Plan.first(problem, engine, max(tol / 1000, 1e-11)), fixed=(points, steps))


def solve_on(problem: Problem, plan: Plan, engine: Engine, derivatives: bool = False) -> Array:
    """The results on the plan's final grids, with no refinement: (count, results)."""
    contracts, certain = records(problem, plan.frame), problem.certain
    values = np.zeros((len(problem), 1 if plan.fixed else 2, _width(problem, derivatives)))
    for members in plan.groups(np.flatnonzero(~certain)):
        for back in range(values.shape[1]):
            stages = plan.stages(problem, members[0], -back)
            affordable = plan.fixed or engine.affords(stages)
            values[members, -1 - back] = (
                engine.at_spot(contracts[members], stages, derivatives) if affordable else np.nan
            )
    results = values[:, 0] if plan.fixed else plan.ladder.extrapolate(values, plan.rung)
    if certain.any():
        results[certain, 0] = certain_value(problem.take(certain))
    return results


def _width(problem: Problem, derivatives: bool) -> int:
    return (problem.assets + 1) * (problem.assets + 2) // 2 if derivatives else 1
