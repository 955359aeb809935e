"""Runs the ADI marches that contracts ask for."""

import math
from collections.abc import Generator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from ...backends.tasks import adi_workspace
from ...scheme.adi.program import Launch
from ...scheme.declarations import Run
from ...support.checks import Array
from ...support.errors import BackendError
from ..solve import MEMORY_GATE, Engine
from .layout import Layout

# Refinement stops short of a march that needs more than this, in bytes and by the number of assets in updates
# of a node.
MOST_MEMORY, _MOST_UPDATES = 800_000_000, (3e8, 3e9, 3e9)
# The "csr" solver needs this many times the memory, and is allowed less work by the second factor.
_CSR_MEMORY, _CSR_WORK = 4, 8
Outcome = TypeVar("Outcome")


class Request(NamedTuple):
    program: Array
    run: Run  # its place in a table is not known yet
    updates: float

    @classmethod
    def of(cls, program: Array, layout: Layout, level: float, steps: float) -> "Request":
        """At correlations of zero."""
        points = [*layout.points(level), 1, 1][:3]
        run = Run._make((0, 0, level, steps, layout.slots, *points, 0, 1, 0, 0, 0))
        return cls(program, run, layout.steps * steps * layout.slots * math.prod(points))

    def bytes_needed(self, engine: Engine) -> int:
        return 8 * adi_workspace(engine.dimensions, self.run) * (1 if engine.solver == "fused" else _CSR_MEMORY)

    def affordable(self, engine: Engine) -> bool:
        fits = self.bytes_needed(engine) <= min(MOST_MEMORY, engine.backend.memory)
        return (
            fits
            and self.updates * (1 if engine.solver == "fused" else _CSR_WORK) <= _MOST_UPDATES[engine.dimensions - 1]
        )


Work = Generator[list[Request], list[Array], Outcome]


def perform(requests: Sequence[Request], points: Array, engine: Engine) -> Array:
    """For each request and point: the value, and its gradient and upper Hessian in the log spots."""
    if not requests:
        return np.empty(0)
    tables, places, size, runs = [points.ravel()], dict[int, int](), points.size, []
    for program, run, _ in requests:
        if id(program) not in places:
            tables.append(program)
            places[id(program)], size = size, size + len(program)
        runs.append(Run(places[id(program)], places[id(program)] + len(program), *run[2:]))
    updates = np.array([each.updates for each in requests])
    launch = Launch(engine.dimensions, np.array(runs, dtype=float), np.concatenate(tables), len(points), updates)
    needed = max(request.bytes_needed(engine) for request in {each.run[4:8]: each for each in requests}.values())
    try:
        with MEMORY_GATE.holding(needed, engine.backend.memory):
            if engine.solver == "fused":
                return engine.backend.adi(launch, engine.budget)
            from ...scheme.adi.march import march  # SciPy takes longer to load than most prices take

            return march(engine.backend, launch, engine.budget)
    except MemoryError:
        if len(requests) == 1:
            raise BackendError(
                f"the {engine.backend.name} back end ran out of memory on one contract that needs "
                f"{needed / 1e6:,.0f} MB; free some memory, or raise tol"
            ) from None
    half = len(requests) // 2
    return np.concatenate([perform(part, points, engine) for part in (requests[:half], requests[half:])])
