"""The programs of some contracts on one grid, in their own market and in near ones, and what those give."""

from collections.abc import Generator, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from ...scheme.lattice import Program
from ...support.checks import Array
from .directions import filter_reaches
from .numbers import Numbers
from .plans import Plan, Scenario
from .table import Frame

Outcome = TypeVar("Outcome")
Work = Generator[list[Program], list[Array], Outcome]


class Slopes(NamedTuple):
    """What the adjoint gives, with a row for each contract."""

    values: Array  # that the march reads
    in_table: Array


class Programs:
    """Contracts whose filters have the same reaches make one program. Near markets take their base's passes."""

    def __init__(self, plan: Plan, base: Scenario) -> None:
        self.plan, self._base, self._frame = plan, base, plan.frame(base)
        self._kinds = filter_reaches(plan.table.variances(self._frame), len(plan.layout.times))

    def bytes_needed(self, adjoint: bool) -> Array:
        """By each contract's march."""
        each = (Program(self.plan.code(reaches, adjoint), np.empty(0), adjoint) for _, reaches in self._kinds)
        return self._gathered([np.array([program.bytes_needed]) for program in each])

    def futures(self, scenarios: Sequence[Scenario], derivatives: bool) -> Work[list[Array]]:
        """In each market, what Plan.read gives."""
        frames = list(map(self._frame_of, scenarios))
        tables = list(map(self._numbers_in, frames))
        results = iter((yield self.of_prices(tables)))
        return [
            self._gathered([self._read(frame, own, next(results), rows, derivatives) for rows, _ in self._kinds])
            for frame, own in zip(frames, scenarios, strict=True)
        ]

    def slopes(self) -> Work[Slopes]:
        """Of the price at the first point."""
        programs = self.of_adjoints()
        found, reads = self._gathered((yield programs)), programs[0].shape.reads
        return Slopes(found[:, :reads], found[:, reads : reads + self.plan.table.size])

    def future_from(self, slopes: Slopes, scenario: Scenario, derivatives: bool = False) -> Array:
        """What Plan.read gives in the base market; and in a near one, to first order."""
        frame = self._frame_of(scenario)
        future = self._read(frame, scenario, slopes.values, slice(None), derivatives)
        if frame is self._frame:
            return future
        return future + self._numbers_in(frame).effect(self.numbers, slopes.in_table)[:, None]

    def of_prices(self, tables: Sequence[Numbers]) -> list[Program]:
        """For each market's numbers in turn."""
        if all(each is self.numbers for each in tables):
            codes = [self.plan.code(reaches) for _, reaches in self._kinds]
        else:
            codes = [self.plan.code_for(reaches, [each.shared for each in tables]) for _, reaches in self._kinds]
        return [own.program(code, rows) for own in tables for code, (rows, _) in zip(codes, self._kinds, strict=True)]

    def of_adjoints(self) -> list[Program]:
        seeded = self.plan.table.with_seeds(self.numbers, *self.plan.seeds(self._base))
        return [seeded.program(self.plan.code(reaches, True), rows, slopes=True) for rows, reaches in self._kinds]

    @cached_property
    def numbers(self) -> Numbers:
        return self.plan.table.numbers(self._frame)

    def _frame_of(self, scenario: Scenario) -> Frame:
        return self._frame if scenario is self._base else self.plan.frame(scenario)

    def _numbers_in(self, frame: Frame) -> Numbers:
        return self.numbers if frame is self._frame else self.plan.table.numbers(frame, self.numbers)

    def _read(self, frame: Frame, scenario: Scenario, values: Array, rows: Array | slice, derivatives: bool) -> Array:
        states = scenario.opening.states
        if len(self._kinds) > 1:
            states = {name: each[rows] for name, each in states.items()}
        return self.plan.read(frame, states, values, derivatives)

    def _gathered(self, parts: list[Array]) -> Array:
        """From the rows of each program's contracts."""
        if len(parts) == 1:
            return parts[0]
        whole = np.empty((len(self._base.contracts), *parts[0].shape[1:]))
        for (rows, _), part in zip(self._kinds, parts, strict=True):
            whole[rows] = part
        return whole
