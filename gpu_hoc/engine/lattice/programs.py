"""The programs of some contracts on one grid, in their own market and in near ones."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...scheme.lattice import Program
from ...support.checks import Array
from .directions import filter_reaches
from .numbers import Numbers
from .plans import Plan, Scenario
from .table import Frame


class Programs:
    """They share their passes. Raises PartingError if the contracts' filters differ in their `reaches`."""

    def __init__(self, plan: Plan, base: Scenario, reaches: Array | None = None) -> None:
        self.plan, self._base, self._frame = plan, base, plan.frame(base)
        steps = len(plan.layout.times)
        self._reaches = filter_reaches(plan.table.variances(self._frame), steps) if reaches is None else reaches

    def of_some(self, base: Scenario) -> "Programs":
        return Programs(self.plan, base, self._reaches)

    def frame(self, scenario: Scenario) -> Frame:
        return self._frame if scenario is self._base else self.plan.frame(scenario)

    def bytes_needed(self, adjoint: bool) -> int:
        """For one march."""
        return Program(self.plan.code(self._reaches, adjoint), self.plan.table.common, adjoint).bytes_needed

    def in_markets(self, frames: Sequence[Frame]) -> list[Program]:
        tables = list(map(self._numbers_in, frames))
        if all(frame is self._frame for frame in frames):
            code = self.plan.code(self._reaches)
        else:
            code = self.plan.code_for(self._reaches, [numbers.shared for numbers in tables])
        return [numbers.program(code) for numbers in tables]

    def adjoint(self) -> Program:
        """Of the price at the first point."""
        numbers = self.plan.table.with_seeds(self._numbers, *self.plan.seeds(self._base))
        return numbers.program(self.plan.code(self._reaches, adjoint=True), slopes=True)

    def effect(self, frame: Frame, slopes: Array) -> Array:
        """Of a near market on each contract's value, from the adjoint's slopes."""
        return np.zeros(1) if frame is self._frame else self._numbers_in(frame).effect(self._numbers, slopes)

    @cached_property
    def _numbers(self) -> Numbers:
        return self.plan.table.numbers(self._frame)

    def _numbers_in(self, frame: Frame) -> Numbers:
        return self._numbers if frame is self._frame else self.plan.table.numbers(frame, self._numbers)
