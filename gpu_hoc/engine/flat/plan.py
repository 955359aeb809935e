"""The grids on which each contract of a Problem is solved. Bumped contracts reuse them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...scheme.declarations import Stage
from ...support.checks import Array
from . import schedule
from .frame import Frame, choose_frame, truncation_budget, with_fewer_lines
from .levels import LOOSEST, GridSequence, local_refinements
from .problem import Problem
from .schedule import Timeline


@dataclass(frozen=True)
class Plan:
    timeline: Timeline
    frame: Frame
    sequence: GridSequence
    level: Array  # in the sequence: the first to solve, or once refined the finest
    refinements: Array
    margin: Array  # added to the frame's radius, for the sake of derivatives in the spots
    reach: float = 0  # how far from the spot values are read
    fixed: tuple[int | None, int | None] | None = None  # points and steps, in place of the sequence

    @classmethod
    def first(cls, problem: Problem, asset_axes: bool, tol: float, frame: Frame | None = None) -> "Plan":
        sequence = GridSequence.for_problem(problem, asset_axes)
        return cls(
            Timeline.of(problem, asset_axes),
            frame or choose_frame(problem, asset_axes, min(tol, LOOSEST)),
            sequence,
            sequence.first_level(problem, asset_axes, tol),
            local_refinements(problem, tol),
            np.zeros(len(problem)),
        )

    @classmethod
    def one_grid(cls, problem: Problem, asset_axes: bool, tol: float, points: int | None, steps: int | None) -> "Plan":
        """The edges and the quadrature get a thousandth of `tol`, which leaves the scheme's own error."""
        return replace(cls.first(problem, asset_axes, max(tol / 1000, 1e-11)), fixed=(points, steps))

    def for_the_spot(self, problem: Problem, tol: float) -> "Plan":
        """Cheaper, where nothing but an American's value at the spot is wanted."""
        if self.fixed or self.frame.rotation is None or not problem.american:
            return self
        return replace(self, frame=with_fewer_lines(problem, self.frame, truncation_budget(min(tol, LOOSEST))))

    def take(self, index: Array) -> "Plan":
        arrays = {name: getattr(self, name)[index] for name in ("level", "refinements", "margin")}
        return replace(self, frame=self.frame.take(index), **arrays)

    def groups(self, index: Array) -> Iterator[Array]:
        """Sorts the contracts at `index` by the march that they need."""
        columns = (self.frame.radius + self.margin, self.refinements, self.level)
        members: dict[tuple[float, ...], list[int]] = {}
        for row, key in zip(index.tolist(), zip(*(c[index].tolist() for c in columns), strict=True), strict=True):
            members.setdefault(key, []).append(row)
        return map(np.array, members.values())

    def stages(self, member: int, ahead: int = 0) -> list[Stage]:
        """One contract's march, `ahead` levels from its own."""
        radius = float(self.frame.radius[member] + self.margin[member])
        if self.fixed:
            return schedule.fixed(self.timeline, radius, *self.fixed)
        resolution = self.sequence.resolutions[self.level[member] + ahead]
        return schedule.adaptive(self.timeline, resolution, radius, int(self.refinements[member]), self.reach)
