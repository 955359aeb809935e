"""Tiny solves that hold a back end and solver to NumPy's "csr" on the same grid."""

import math
from typing import NamedTuple

import numpy as np

from ..backends.interface import Backend
from ..backends.numpy_backend import NumpyBackend
from ..batch import flatten
from ..contracts import Basket, Bermudan, Market, Max, Min, Option
from . import schedule
from .frame import choose_frame, records
from .plan import Plan
from .problem import Problem
from .solve import Engine
from .tolerance import solve_to_tolerance

AGREEMENT = 1e-10


class Case(NamedTuple):
    payoff: Basket | Max | Min
    assets: int
    exercise: str | Bermudan
    points: int
    steps: int | None = None
    asset_axes: bool = False
    derivatives: bool = False


# The second is large enough for several blocks to share it.
QUICK = (
    Case(Basket([0.35, 0.65]), 2, "european", 17),
    Case(Basket([1, -0.2]), 2, "american", 49, steps=3),
    Case(Max(), 2, "american", 17),
)
# These reach every kernel.
THOROUGH = (
    *QUICK,
    Case(Basket([0.35, 0.65]), 2, "american", 17, asset_axes=True),
    *(Case(Min(), n, "european", 13, derivatives=greeks) for n in (1, 2, 3) for greeks in (False, True)),
    *(Case(Max(), n, Bermudan([0.4]), 13) for n in (1, 2, 3)),
)


def disagreement(backend: Backend, solver: str, cases: tuple[Case, ...]) -> float:
    """The largest difference over the scale; NaN if a result is NaN."""
    gaps = []
    for case in cases:
        option = Option(case.payoff, "put", strike=10, maturity=1, exercise=case.exercise)
        vol = [0.25, 0.35, 0.3][: case.assets]
        problem = Problem.of(flatten(option, Market(spot=10, vol=vol, rate=0.05, correlation=0.3))[0])[0]
        contracts = records(problem, choose_frame(problem, case.asset_axes, 1e-2))
        stages = schedule.fixed(schedule.Timeline.of(problem), 4, case.points, case.steps)
        results = []
        for on, by in ((backend, solver), (NumpyBackend(), "csr")):
            with on.activate(), np.errstate(all="ignore"):
                results.append(
                    Engine(on, by, case.assets, case.asset_axes).at_spot(contracts, stages, case.derivatives)
                )
        gaps.append(np.abs(results[0] - results[1]).max())
    return float(np.max(gaps))


def closed_form_error() -> float:
    """Of NumPy's "csr" itself, on an option to exchange two equal assets whose ratio has volatility 0.5."""
    option = Option(Basket([1, -1]), "call", strike=0, maturity=1)
    problem = Problem.of(flatten(option, Market(spot=1, vol=[0.3, 0.4], correlation=0))[0])[0]
    engine = Engine(NumpyBackend(), "csr", 2, False)
    value = solve_to_tolerance(problem, Plan.first(problem, False, 1e-6), engine, 1e-6).results[0, 0]
    return float(abs(value - math.erf(0.25 / math.sqrt(2)) / 2))
