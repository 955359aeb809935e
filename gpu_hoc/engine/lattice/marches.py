"""Some contracts of one family, marched on any of its grids. Results have a row for each, or for each point."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...markets.model import Model
from ...products.script import Act, Script
from ...scheme.lattice import Program, march
from ...support.checks import Array, smallest_eigenvalue
from ...support.errors import BackendError
from ...support.lanes import PartingError, agreed
from ..rules.contract import Contract
from ..solve import MEMORY_GATE, Engine
from .grids import Grids
from .plans import Scenario
from .programs import Programs, Slopes, Work

# No march takes more than this, in bytes and in updates of a node by one pass.
_MOST_MEMORY = 3.0e9
MOST_UPDATES = 1e11
# The csr solver takes this many times the memory, and is allowed less work by the second factor.
_CSR_MEMORY = 2
_CSR_COST = 130
# Below this deviation along the correlations' narrowest direction, the error is irregular.
_IRREGULAR_BELOW = 0.2
# Contracts are marched in turns of about this many updates on one core, for the sake of the progress bar; and of at
# most this many numbers in their tables and results.
_UPDATES_A_TURN = 2e10
_NUMBERS_A_TURN = 1.2e7


class Marches:
    """Anything raises PartingError where the contracts need different things. `split` keeps what has been marched."""

    def __init__(self, grids: Grids, engine: Engine, base: Scenario | None = None) -> None:
        self.grids, self._engine, self.base = grids, engine, base or grids.base
        self._programs: dict[int, Programs] = {}
        self._results: dict[int, Array] = {}  # in the base market
        self._slopes: dict[int, Slopes] = {}
        self._narrowest: Array | None = None

    def split(self, parts: Sequence[Array]) -> list["Marches"]:
        """Those take over what it has."""
        found, base = [], self.base
        for rows in parts:
            own = self.grids.scenario(base.model, base.correlations[rows], base.contracts[rows])
            found.append(part := Marches(self.grids, self._engine, own))
            part._results = {level: each[rows] for level, each in self._results.items()}
            part._slopes = {level: Slopes(*(own[rows] for own in each)) for level, each in self._slopes.items()}
            part._narrowest = None if self._narrowest is None else self._narrowest[rows]
        self._programs, self._results, self._slopes = {}, {}, {}
        return found

    def turns(self, level: int) -> list[Array]:
        """The contracts that may be marched at once, going by that level's grid."""
        grids, count = self.grids, len(self.base.contracts)
        most = count
        if count > 1 and not grids.is_over and self._may_plan(level, MOST_UPDATES):
            speed = self._engine.backend.breadth / (1 if self._engine.solver == "fused" else _CSR_COST)
            most = int(min(_UPDATES_A_TURN * speed / grids.updates(level), _NUMBERS_A_TURN / grids.plan(level).numbers))
        return np.array_split(np.arange(count), -(-count // max(most, 1)))

    def all(self, holds: Any) -> bool:
        """Whether something holds at every point. Contracts must agree on that."""
        return bool(holds.all() if len(self.base.contracts) == 1 else agreed(holds, PartingError))

    def is_narrower_than(self, deviation: float) -> bool:
        """Along the correlations' narrowest direction."""
        if self._narrowest is None:
            self._narrowest = np.sqrt(np.maximum(smallest_eigenvalue(self.base.correlations), 0))
        return self.all(self._narrowest < deviation)

    @cached_property
    def is_irregular(self) -> bool:
        """Whether the error changes irregularly from grid to grid."""
        if self.grids.stride < 1 or self.is_narrower_than(_IRREGULAR_BELOW):
            return True
        return not self.grids.is_over and self.grids.timeline.drops_before_a_jump

    def in_market(self, model: Model, correlations: Array) -> Scenario:
        """At the same spots."""
        if model == self.base.model and np.array_equal(correlations, self.base.correlations):
            return self.base
        return self.grids.scenario(model, correlations, self.base.contracts)

    def of_another(self, script: Script, model: Model) -> "Marches":
        spots, how = np.array([[asset.carry.spot for asset in model.assets]]), self.grids
        grids = Grids(Contract(script), model, spots, self.base.correlations, how.points, how.tol, how.derivatives)
        return Marches(grids, self._engine)

    def affords(self, level: int, most_updates: float = MOST_UPDATES, adjoint: bool = False) -> bool:
        """Whether that level's grid is within the limits."""
        if self.grids.is_over:
            return True
        factor = 1 if self._engine.solver == "fused" else _CSR_MEMORY
        if not self._may_plan(level, most_updates):
            return False
        if level in (self._slopes if adjoint else self._results):
            return True
        return self.all(factor * self._on(level).bytes_needed(adjoint) <= self._memory)

    def results(self, level: int, scenarios: Sequence[Scenario]) -> Work[list[Array]]:
        """For each: the value, and with derivatives its gradient and upper Hessian in the log spots."""
        others, derivatives = [each for each in scenarios if each is not self.base], self.grids.derivatives
        is_known = level in self._results or len(others) == len(scenarios)
        marched = others if is_known else [*others, self.base]
        futures = [np.zeros((1, 1))] * len(marched)
        if marched and not self.grids.is_over:
            futures = yield from self._on(level).futures(marched, derivatives)
        today = [own.opening.with_future(self._padded(future)) for own, future in zip(marched, futures, strict=True)]
        if not is_known:
            self._results[level] = today.pop()
        ordered = [self._results[level] if each is self.base else today.pop(0) for each in scenarios]
        return [results[:, : None if derivatives else 1] for results in ordered]

    def results_with_slopes(self, level: int) -> Work[None]:
        """The adjoint starts with the price's own march. So where both will be needed, this saves one."""
        if self.affords(level, adjoint=True) and (slopes := (yield from self._adjoint(level))):
            future = self._on(level).future_from(slopes, self.base, self.grids.derivatives)
            self._results[level] = self.base.opening.with_future(self._padded(future))

    def changes(self, level: int, scenarios: Sequence[Scenario]) -> Work[Array]:
        """Of each contract's value, with a column for each market that differs from the base by a tiny move.

        One adjoint serves all.
        """
        if all(each is self.base for each in scenarios):
            return np.zeros((len(self.base.contracts), len(scenarios)))
        slopes = yield from self._adjoint(level)
        values = [own.opening.with_future(self._future(level, slopes, own))[:, 0] for own in (self.base, *scenarios)]
        return np.asarray(np.transpose(values[1:]) - values[0][:, None])

    def endings(self, level: int) -> Work[list[tuple[Act, Array | float, Array | float]]]:
        """Each way in which the contracts may end: the act, their flags, and the chances."""
        slopes, opening = (yield from self._adjoint(level)), self.base.opening
        for act, where in opening.ends_today(self._future(level, slopes, self.base)):
            if self.all(where):
                return [(act, opening.states[self.grids.contract.flag], 1.0)]
        if slopes is None:
            return []
        each = self.grids.plan(level).endings()
        return [(act, flag, weight * slopes.in_table[:, place]) for act, flag, weight, place in each]

    @property
    def _memory(self) -> float:
        return min(_MOST_MEMORY, self._engine.backend.memory)

    def _may_plan(self, level: int, most_updates: float) -> bool:
        most_updates = min(most_updates, MOST_UPDATES / (1 if self._engine.solver == "fused" else _CSR_COST))
        # Two grids in single precision are the least that a march needs.
        return self.grids.updates(level) <= most_updates and 8 * self.grids.most_nodes(level) <= self._memory

    def _on(self, level: int) -> Programs:
        if level not in self._programs:
            self._programs[level] = Programs(self.grids.plan(level), self.base)
        return self._programs[level]

    def _adjoint(self, level: int) -> Work[Slopes | None]:
        if not self.grids.is_over and level not in self._slopes:
            self._slopes[level] = yield from self._on(level).slopes()
        return self._slopes.get(level)

    def _future(self, level: int, slopes: Slopes | None, scenario: Scenario) -> Array:
        """The value of going on, to first order."""
        return self._padded(self._on(level).future_from(slopes, scenario) if slopes else np.zeros((1, 1)))

    def _padded(self, future: Array) -> Array:
        results = np.zeros_like(self.base.opening.paid)
        results[:, : future.shape[1]] = future
        return results


def perform(programs: Sequence[Program], engine: Engine) -> list[Array]:
    backend, needed = engine.backend, max((program.bytes_needed for program in programs), default=0)
    try:
        with MEMORY_GATE.holding(needed, backend.memory):
            if engine.solver == "fused":
                return backend.lattice(programs, engine.budget)
            return [march(backend, program, engine.budget) for program in programs]
    except MemoryError:
        raise BackendError(
            f"the {backend.name} back end ran out of memory on one contract that needs {needed / 1e6:,.0f} MB; "
            "free some memory, or raise tol"
        ) from None
