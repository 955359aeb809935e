"""Steps back through one period, and the loop over a program; kernels/adi/march.cuh is the twin.

With A_k the compact operator along axis k, A₀ the mixed terms, and P = Π (1 − A_k / 2), each for one step,
Craig and Sneyd's scheme is

    r = (A₀ + Σ A_k) u,    u ← u + P⁻¹ (r + A₀ P⁻¹ r / 2).

It has order two in time, and is stable on three assets at any correlation.
"""

import math
from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np

from ...support.checks import Array
from ..arrays import Arrays, ThreadBudget
from ..declarations import Exercise, Keep, Knock, Mesh, Motion, Pay, Period, Redeem, Run, Settle, Terms
from .axis import CLAIM, WHOLE
from .grid import Grid
from .operator import Coefficients
from .program import Launch, decoded
from .ridge import ridge_lift
from .states import States
from .terms import TermsNow


class Step:
    """For one kind of state."""

    def __init__(self, grid: Grid, coefficients: list[Coefficients], kind: int, run: Run) -> None:
        self._explicit, self._implicit, self._differences = [], [], []
        for k, (axis, own) in enumerate(zip(grid.axes, coefficients, strict=True)):
            mass, stiffness = own.compact(*axis.ranges[kind])
            self._explicit.append(grid.along(k, stiffness, mass))
            self._implicit.append(grid.along(k, mass, mass - stiffness / 2))
            if len(grid.axes) > 1:
                self._differences.append(grid.along(k, own.first_difference(*axis.ranges[kind])))
        pairs = zip(combinations(range(3), 2), run[-3:], strict=True)
        self._pairs = [(i, j, correlation) for (i, j), correlation in pairs if j < len(grid.axes)]

    def explicit_change(self, u: Any) -> Any:
        return sum(operator(u) for operator in self._explicit) + self._mixed(u)

    def change(self, explicit: Any, damped: bool) -> Any:
        """With `damped`, that of half a step of implicit Euler."""
        if damped:
            return self._solved(explicit) / 2
        return self._solved(explicit + self._mixed(self._solved(explicit)) / 2 if self._pairs else explicit)

    def _mixed(self, u: Any) -> Any:
        return sum(rho * self._differences[j](self._differences[i](u)) for i, j, rho in self._pairs)

    def _solved(self, u: Any) -> Any:
        for solve in self._implicit:
            u = solve(u)
        return u


class March(States):
    def __init__(self, arrays: Arrays, run: Run, budget: ThreadBudget) -> None:
        super().__init__(arrays, run.level)
        self._run, self._budget, self._motions = run, budget, dict[int, Motion]()

    def to_today(self, table: Array) -> "March":
        actions: dict[type, Callable[[Any], None]] = {
            Mesh: self.regrid,
            Keep: self.keep,
            Motion: self._set_motion,
            Terms: self.set_terms,
            Period: self._march,
            Pay: self.pay,
            Settle: self.settle,
            Exercise: self.exercise,
            Redeem: self.redeem,
            Knock: self.knock,
        }
        for instruction in decoded(table, self._run):
            actions[type(instruction)](instruction)
        return self

    def _set_motion(self, motion: Motion) -> None:
        self._motions[motion.axis] = motion

    def _march(self, period: Period) -> None:
        count = math.ceil(period.steps * self._run.steps)
        sliding = any(motion.series and motion.slide for motion in self._motions.values())
        for n in range(count):
            self._budget.check()
            if n == 0 or sliding:
                steps = self._steps(1 / count, (n + 0.5) / count)
            damped = n == 0 and period.damped
            for passed in (n, n + 0.5) if damped else (n,):
                if period.american or period.rebate:
                    self._step_option(steps, period, passed / count, (0.5 if damped else 1) / count, damped)
                    continue
                for kind, step in steps.items():
                    for slot in self.live(kind):
                        self._slots[slot] = self[slot] + step.change(step.explicit_change(self[slot]), damped)

    def _steps(self, share: float, passed: float) -> dict[int, Step]:
        coefficients = [Coefficients.of(axis, self._motions[k], share, passed) for k, axis in enumerate(self.grid.axes)]
        return {kind: Step(self.grid, coefficients, kind, self._run) for kind in (WHOLE, CLAIM) if self.counts[kind]}

    def _step_option(self, steps: dict[int, Step], period: Period, passed: float, share: float, damped: bool) -> None:
        """With American exercise or a rebate. A claim is the difference from a knock-in's twin, or from the rebate.

        Either may rise other than by the equation. The option then rises with it on the walls, and nowhere else.
        """
        now = TermsNow(self.terms, self.grid, passed + share)
        if WHOLE in steps:
            waiting = self[WHOLE] + steps[WHOLE].change(steps[WHOLE].explicit_change(self[WHOLE]), damped)
            self[WHOLE] = self._exercised(waiting, now, steps[WHOLE], WHOLE, share, damped)
            rise = self[WHOLE] - waiting
        else:
            rise = now.rebate - TermsNow(self.terms, self.grid, passed).rebate
        if CLAIM not in steps:
            return
        exercisable, on_walls, u = period.american and WHOLE not in steps, self.grid.on_walls(), self[CLAIM]
        there = now.on_wall() if exercisable else 0.0
        explicit = steps[CLAIM].explicit_change(u) * (1 - on_walls) + (there + rise - u) * (1 + damped) * on_walls
        u = (u + steps[CLAIM].change(explicit, damped) - rise) * (1 - on_walls) + there * on_walls
        if exercisable:
            u = self._exercised(u, now, steps[CLAIM], CLAIM, share, damped) * (1 - on_walls) + there * on_walls
        self[CLAIM] = u

    def _exercised(self, waiting: Any, now: TermsNow, step: Step, kind: int, share: float, damped: bool) -> Any:
        if now.has_ridge:
            arrays, kink = self.grid.arrays, now.kink_before(share)
            on_host = arrays.to_host(waiting), arrays.to_host(kink + step.change(step.explicit_change(kink), damped))
            amounts, variances = (
                [*now.amounts[:-1], now.amounts[-1] - now.rebate],
                [m.variance for m in self._motions.values()],
            )
            waiting = waiting + arrays.to_device(ridge_lift(self.grid.axes, kind, amounts, variances, *on_host))
        return now.exercised(waiting, share)


def march(arrays: Arrays, launch: Launch, budget: ThreadBudget) -> Array:
    points = launch.table[: launch.points * launch.dimensions].reshape(launch.points, -1)
    return np.stack([March(arrays, run, budget).to_today(launch.table).read(points) for run in launch.each_run()])
