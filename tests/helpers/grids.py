"""Small marches that reach every branch of the kernels, for holding one solver to another."""

from dataclasses import dataclass, replace

import numpy as np

import gpu_hoc as hoc
from gpu_hoc.backends.numpy_backend import NumpyBackend
from gpu_hoc.engine.batch import flatten
from gpu_hoc.engine.flat import schedule
from gpu_hoc.engine.flat.frame import choose_frame, records
from gpu_hoc.engine.flat.problem import Problem
from gpu_hoc.engine.flat.slopes import WithSlopes
from gpu_hoc.engine.solve import Engine
from references import Terms

ONE = Terms(spot=(9.5,), vol=(0.3,), dividend=(0.02,), weights=(1,), correlation=())
TWO = Terms(spot=(10.0, 9.5), dividend=(0.04, 0.01))
THREE = Terms(
    spot=(10.0, 9.5, 11.0),
    vol=(0.25, 0.35, 0.3),
    dividend=(0.04, 0.01, 0.07),
    weights=(0.5, 0.3, 0.2),
    correlation=(0.3, -0.2, 0.5),
)
STYLES = {"european": "european", "american": "american", "bermudan": hoc.Bermudan([0.02, 0.37, 0.7])}


@dataclass(frozen=True)
class March:
    terms: Terms
    points: object = None  # None takes the adaptive schedule, with its crops and refinements
    steps: object = None
    asset_axes: bool = False
    derivatives: bool = True
    count: int = 2
    slopes: bool = False

    def run(self, backend=None, solver="csr"):
        backend = backend or NumpyBackend()
        problem = Problem.of(flatten(*self.terms.objects())[0])[0].take(np.zeros(self.count, dtype=int))
        problem = replace(problem, strike=problem.strike * (1 + 0.03 * np.arange(self.count)))
        contracts = records(problem, choose_frame(problem, self.asset_axes, 1e-2))
        if self.points:
            stages = schedule.fixed(schedule.Timeline.of(problem), 4, self.points, self.steps)
        else:
            stages = schedule.adaptive(schedule.Timeline.of(problem), 4 if problem.assets < 3 else 2, 3.75, 1)
        with backend.activate():
            engine = Engine(backend, solver, problem.assets, self.asset_axes)
            if self.slopes:
                return WithSlopes(engine, problem, contracts)([(np.arange(self.count), stages)])[0]
            results = engine.at_spot(contracts, stages, self.derivatives)
        # Differences magnify rounding, so they are compared per cell.
        results[:, 1:] *= stages[-1].h ** 2
        return results


def _marches():
    for style, exercise in STYLES.items():
        yield f"one-{style}", March(ONE.but(exercise=exercise), count=1)
        for payoff, kind in (("basket", "put"), ("max", "call"), ("min", "call"), ("max", "put")):
            terms = {"payoff": payoff, "kind": kind, "exercise": exercise}
            yield f"two-{payoff}-{kind}-{style}", March(TWO.but(**terms))
            yield f"three-{payoff}-{kind}-{style}", March(THREE.but(**terms), count=1)
            yield f"assets-{payoff}-{kind}-{style}", March(TWO.but(**terms), 17, 7, asset_axes=True)
        yield (f"implicit-even-{style}", March(TWO.but(exercise=exercise, weights=(1, -1), strike=1), 16, 3, count=3))
        yield f"implicit-three-{style}", March(THREE.but(exercise=exercise, payoff="min"), 9, 2)
    for n, terms in enumerate((ONE, TWO, THREE), 1):
        yield f"price-only-{n}", March(terms, derivatives=False, count=3)
    yield "smallest", March(TWO.but(exercise="american"), 7, count=19)
    yield "two-roots", March(TWO.but(correlation=(-1,), strike=9.9))
    yield ("three-roots", March(THREE.but(vol=(0.1, 0.5, 1), weights=(2, -1, 0.1), correlation=(1, 1, 1), strike=8)))
    yield "steep", March(TWO.but(vol=(0.9, 1.6), kind="call"), 24)
    yield "zero-spot", March(TWO.but(payoff="min", spot=(0, 10), strike=-1, kind="call", exercise="american"))
    yield "assets-zooming", March(TWO.but(exercise="american"), asset_axes=True, count=1)
    yield "shared-product", March(TWO.but(exercise="american"), 65, 3, count=1)
    yield "shared-asset_axes", March(TWO.but(exercise="american"), 47, 30, asset_axes=True, count=1)
    yield "shared-lines", March(THREE, 25, count=1)
    yield "global-memory", March(TWO.but(exercise=STYLES["bermudan"]), 71, 4)


MARCHES = dict(_marches())
# Waiting costs something wherever these are in the money. Where it is free, the adjoint ignores exercise on an edge.
WITH_SLOPES = {
    f"{len(terms.spot)}-{payoff}-{kind}": March(
        terms.but(payoff=payoff, kind=kind, exercise="american", rate=0.05 if kind == "put" else 0.005),
        count=1 + (terms is TWO),
        slopes=True,
    )
    for terms in (ONE, TWO, THREE)
    for payoff, kind in (("basket", "put"), ("max", "call"), ("min", "put"))[
        : 3 if terms is TWO else 1 + (terms is THREE)
    ]
}
