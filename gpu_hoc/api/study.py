"""convergence(): the numerical experiment of Düring and Heuer, on the product's own march."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..engine.runner import engine_for
from ..engine.settings import Settings
from ..engine.solve import MAX_NODES, Engine
from ..engine.threads import in_threads
from ..scheme.declarations import Stage, Task
from ..scheme.records import CONTRACT
from ..support import checks, plots
from ..support.checks import Array
from ..support.errors import ConvergenceError, InputError, warn_of_input
from ..support.progress import progress_bar
from . import guards

STABILITY_RATIOS, STABILITY_STEPS = (0.4, 4.0, 40.0, 400.0), 100
# A kink that runs along the quadrature lines costs (h / lines)², which must stay below the scheme's h⁴.
_LINES_PER_CELL = 128


class Errors(NamedTuple):
    """Of u = exp(rate * maturity) * price / strike, over the whole grid."""

    scheme: str
    correlation: float
    points: int  # an axis, counted as in the paper: the number of intervals
    linf: float  # absolute
    l2: float  # relative


class Stability(NamedTuple):
    correlation: float
    mesh_ratio: float
    linf: float  # the error at maturity, on the finest grid of the study
    peak: float  # the largest |u| after STABILITY_STEPS steps at this ratio; a put's u is at most 1


@dataclass(frozen=True)
class Study:
    errors: tuple[Errors, ...]  # schemes "compact" and "standard"
    unsmoothed: tuple[Errors, ...]  # scheme "unsmoothed": the compact one on the raw payoff
    stability: tuple[Stability, ...]
    contract: str = ""  # in words

    @property
    def series(self) -> dict[tuple[str, float], Array]:
        """Rows of (points, linf, l2) for each scheme and correlation."""
        rows = self.errors + self.unsmoothed
        return {key: np.array([r[2:] for r in rows if r[:2] == key]) for key in dict.fromkeys(r[:2] for r in rows)}

    @property
    def orders(self) -> dict[tuple[str, float], tuple[float, float]]:
        """The least-squares orders in l∞ and l², for each scheme and correlation."""
        slopes = {key: np.polyfit(np.log(t[:, 0]), -np.log(t[:, 1:]), 1)[0] for key, t in self.series.items()}
        return {key: (float(linf), float(l2)) for key, (linf, l2) in slopes.items()}

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Returns a Matplotlib figure, and saves it if given a path."""
        return plots.plot_study(self, path)


class Run(NamedTuple):
    correlation: float
    points: int
    mesh_ratio: float
    compact: bool = True
    smoothing: bool = True
    steps: int | None = None  # at exactly this ratio, in place of a march to maturity


@dataclass(frozen=True)
class Experiment:
    """The paper's put in x = gamma ln(S / K) / vol, on the square domain × domain."""

    vol: Sequence[float] = (0.25, 0.35)
    weights: Sequence[float] = (0.35, 0.65)
    gamma: float = 0.25
    rate: float = math.log(1.05)
    maturity: float = 1.0
    domain: Sequence[float] = (-5.0, 2.0)

    def solve(self, run: Run, engine: Engine) -> Array:
        """u on the whole grid, indexed [node of asset 1, node of asset 2]."""
        vol, root = np.array(self.vol), math.sqrt(self.maturity)
        h = (self.domain[1] - self.domain[0]) / run.points
        steps = run.steps or math.ceil(self.maturity / (run.mesh_ratio * h * h) - 1e-9)
        dt = run.mesh_ratio * h * h / self.maturity if run.steps else 1 / steps
        # The march measures x in standard deviations from the middle node, and time in lives.
        stage = Stage(run.points + 1, h / (self.gamma * root), steps, dt, 1.0)
        middle = self.domain[0] + stage.points // 2 * h
        contract = np.zeros(1, CONTRACT)
        contract["amount"][0, :3] = *(self.weights * np.exp(vol * middle / self.gamma)), -1
        contract["loadings"][0, :2, :2] = np.diag(vol * root)
        contract["drift"] = (vol / 2 - self.rate / vol) * root
        contract["spacing"] = run.smoothing * stage.h / _LINES_PER_CELL
        contract["sign"], contract["correlation"], contract["compact"] = -1, run.correlation, run.compact
        u = engine.window(contract[:, None], [stage], stage.points)[0].T
        if not np.isfinite(u).all():
            raise ConvergenceError(f"the linear solver stalled on {run}; use finer grids or the other solver")
        return u


def convergence(
    *,
    correlations: Sequence[float] = (-0.8, 0.0, 0.8),
    points: Sequence[int] = (80, 96, 120, 160),
    reference: int = 480,
    mesh_ratio: float = 0.4,
    smoothing: bool = True,
    vol: Sequence[float] = Experiment.vol,
    weights: Sequence[float] = Experiment.weights,
    gamma: float = Experiment.gamma,
    rate: float = Experiment.rate,
    maturity: float = Experiment.maturity,
    domain: Sequence[float] = Experiment.domain,
    backend: str = "auto",
    solver: str = "auto",
    progress: bool = False,
    threads: int | None = None,
) -> Study:
    """Measures the compact and the standard scheme against a compact, smoothed solution on a fine grid.

    `points` and `reference` count intervals an axis; each of `points` must divide `reference`.
    `mesh_ratio` is dτ / h². The strike cancels from every result.
    """
    experiment = Experiment(vol, weights, gamma, rate, maturity, domain)
    rhos = list(dict.fromkeys(checks.numbers("correlation", correlations).ravel().tolist()))
    grids = _check(experiment, rhos, points, reference, mesh_ratio)
    for doubt in (*guards.about_size("vol", np.array(vol)), *guards.about_size("rate", np.array(rate))):
        warn_of_input(doubt)
    settings = Settings(backend=backend, solver=solver, threads=threads)
    engine = replace(engine_for(settings, 2, [Task.MARCH_ASSET_AXES], math.inf), asset_axes=True)

    schemes = {"compact": (True, smoothing), "standard": (False, smoothing), "unsmoothed": (True, False)}
    compared = [(name, Run(r, n, mesh_ratio, *how)) for name, how in schemes.items() for r in rhos for n in grids]
    stressed = [Run(rho, grids[-1], ratio) for rho in rhos for ratio in STABILITY_RATIOS]
    runs = [Run(rho, reference, mesh_ratio) for rho in rhos] + [run for _, run in compared]
    runs = list(dict.fromkeys(runs + stressed + [run._replace(steps=STABILITY_STEPS) for run in stressed]))
    solved = {}
    with progress_bar(progress, len(runs), "solves") as advance:
        workers = settings.thread_count() if engine.backend.on_host else 1
        for run, u in in_threads(lambda run: (run, experiment.solve(run, engine)), runs, engine, workers):
            solved[run] = u
            advance(1)

    def norms(run: Run) -> tuple[float, float]:
        stride = reference // run.points
        exact = solved[Run(run.correlation, reference, mesh_ratio)][::stride, ::stride]
        gap = solved[run] - exact
        return float(np.abs(gap).max()), float(np.linalg.norm(gap) / np.linalg.norm(exact))

    def peak(run: Run) -> float:
        return float(np.abs(solved[run._replace(steps=STABILITY_STEPS)]).max())

    rows = [Errors(name, run.correlation, run.points, *norms(run)) for name, run in compared]
    return Study(
        tuple(row for row in rows if row.scheme != "unsmoothed"),
        tuple(row for row in rows if row.scheme == "unsmoothed"),
        tuple(Stability(run.correlation, run.mesh_ratio, norms(run)[0], peak(run)) for run in stressed),
        f"European put on the basket ({weights[0]:g}, {weights[1]:g}), volatilities {vol[0]:g} and {vol[1]:g}, "
        f"maturity {maturity:g}",
    )


def _check(experiment: Experiment, rhos: list[float], points: Sequence[int], reference: int, ratio: float) -> list[int]:
    """Returns the grids in increasing order."""
    for name, value in {**vars(experiment), "mesh_ratio": ratio}.items():
        array = np.asarray(value, dtype=float)
        if array.shape != ((2,) if name in ("vol", "weights", "domain") else ()):
            raise InputError(f"{name} is {value!r}: vol, weights and domain take two numbers, the rest one")
        checks.require(np.isfinite(array), name, array, "it must be finite")
        if name not in ("rate", "domain"):
            checks.require(array > 0, name, array, "the paper's experiment needs it positive")
    if not experiment.domain[0] < 0 < experiment.domain[1]:
        raise InputError(f"domain is {experiment.domain}: it must run from below 0, the strike, to above it")
    checks.whole_number("reference", reference, 16, math.isqrt(MAX_NODES) // 2)
    grids = sorted({checks.whole_number("points", n, 6, reference // 2) for n in points})
    if not rhos or len(grids) < 2 or any(reference % n for n in grids):
        raise InputError(
            f"points is {list(points)}: the study needs a correlation and two or more grids, "
            f"each of which divides reference, {reference}"
        )
    return grids
