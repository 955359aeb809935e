"""How a call asks to be priced, checked before any work."""

import math
import os
from collections.abc import Collection
from dataclasses import dataclass, replace

from ..backends.tasks import ASSET_AXES_COST, EUROPEANS, TRANSPOSED
from ..scheme.declarations import Task
from ..support import checks, machine
from ..support.errors import BackendError
from .batch import Batch
from .choose_backend import choose_backend
from .routes import ADI, ASSET_AXES, COMPILED_EUROPEAN, Route, choose_route
from .selfcheck import Kernel
from .solve import Engine

# Rough costs on one CPU core, which only choose between back ends: by early exercise and by the number of assets.
_SECONDS = ((2e-6, 1e-5, 2e-4), (3e-4, 7e-4, 1e-2))
_ADI_SECONDS = (1e-3, 1e-2, 0.3)
_UPDATES_A_SECOND, _CSR_COST = 1e9, 30


@dataclass(frozen=True)
class Settings:
    tol: float | None = None
    greeks: bool = False
    backend: str = "auto"
    solver: str = "auto"
    axes: str = "auto"
    points: int | None = None
    steps: int | None = None
    threads: int | None = None
    in_spots_only: bool = False  # with Greeks: leave out those that need solves of their own
    chances: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "tol", checks.tolerance(self.tol))
        checks.choice("backend", self.backend, "auto", "numpy", "cupy")
        checks.choice("solver", self.solver, "auto", "csr", "fused")
        checks.choice("axes", self.axes, "auto", "assets", "principal")
        for name, least, most in (("points", 7, 65_537), ("steps", 1, 10_000_000), ("threads", 1, 4096)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checks.whole_number(name, getattr(self, name), least, most))

    @property
    def fixed(self) -> bool:
        return self.points is not None or self.steps is not None

    def thread_count(self) -> int:
        if self.threads:
            return self.threads
        if text := os.environ.get("GPU_HOC_THREADS", "").strip():
            return checks.whole_number("GPU_HOC_THREADS", int(text) if text.isdecimal() else text, 1, 4096)
        return machine.cores()

    def engine_for(self, assets: int, tasks: Collection[Task] = (), seconds: float = 0) -> Engine:
        """`tasks` are what the fused solver may launch, and `seconds` a guess at their time on one CPU core."""
        kernels = [Kernel(assets, task) for task in ([Task.SMOOTH] if self.solver == "csr" and tasks else tasks)]
        backend = choose_backend(self.backend, kernels, seconds)
        obstacle = backend.why_not_fused()
        if self.solver == "fused" and obstacle:
            raise BackendError(f"solver 'fused' cannot run: {obstacle}")
        solver = self.solver if self.solver != "auto" else "csr" if obstacle else "fused"
        return Engine(backend, solver, assets, asset_axes=False)

    def route_for(self, batch: Batch, copies: int = 1) -> tuple[Route, Engine]:
        """For `copies` of the batch. Raises InputError if no route can price it."""
        route = choose_route(batch, self.axes, self.fixed, compiled=self.solver != "csr")
        if self.backend == "numpy":
            engine = self.engine_for(batch.assets)
        else:
            engine = self.engine_for(batch.assets, self._tasks(batch, route), copies * self._seconds(batch, route))
        if route is COMPILED_EUROPEAN and engine.solver == "csr":
            route = choose_route(batch, self.axes, self.fixed, compiled=False)
        return route, replace(engine, asset_axes=True) if route is ASSET_AXES else engine

    def _tasks(self, batch: Batch, route: Route) -> list[Task]:
        if route is ADI:
            return [Task.ADI] + [Task.MARCH_PRINCIPAL_AXES] * (batch.american and batch.assets == 1)
        tasks = [EUROPEANS[bool(self.greeks)]] * (route is COMPILED_EUROPEAN)
        # Without dates between today and maturity, or with a life of zero, a Bermudan is marched as a European.
        if not batch.american:
            tasks += TRANSPOSED[: 1 + bool(self.greeks)]
        if route is not COMPILED_EUROPEAN or self.in_spots_only:
            tasks.append(Task.MARCH_ASSET_AXES if route is ASSET_AXES else Task.MARCH_PRINCIPAL_AXES)
        return tasks + [Task.MARCH_WITH_SLOPES] * (bool(self.greeks) and batch.american and route is not ASSET_AXES)

    def _seconds(self, batch: Batch, route: Route) -> float:
        if self.fixed:
            points = self.points or 6 * math.isqrt(self.steps or 1)
            each = points**batch.assets * (self.steps or points**2 / 40) / _UPDATES_A_SECOND
        elif route is ADI:
            each = _ADI_SECONDS[batch.assets - 1]
        else:
            each = _SECONDS[batch.early or route is ASSET_AXES][batch.assets - 1]
        slower = (ASSET_AXES_COST if route is ASSET_AXES else 1) * (_CSR_COST if self.solver == "csr" else 1)
        return len(batch) * each * slower * (1 + bool(self.greeks) * (3 if batch.early else 1))
