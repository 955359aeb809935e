"""Prices a second across a sweep of correlations, on each back end that is present."""

import time

import numpy as np

import gpu_hoc as hoc
from gpu_hoc.engine.runner import engine_for
from gpu_hoc.engine.settings import Settings
from workloads import table

COUNTS = 10 ** np.arange(1, 7)
# A sweep that the one before says would take longer than this is left out.
LONGEST = 30.0
PUT = {"payoff": hoc.Basket([0.35, 0.65]), "kind": "put", "strike": 100, "maturity": 1}
CONTRACTS = {
    "European": hoc.Option(**PUT),
    "American": hoc.Option(**PUT, exercise="american"),
    "Quarterly note": hoc.Autocallable(
        np.arange(1, 9) / 4,
        initial=100,
        coupon=0.02,
        coupon_level=0.7,
        call_level=1,
        knock_in=0.6,
        knock_in_times="maturity",
    ),
}


def rates(contract, backend):
    rate = np.inf
    for count in COUNTS.tolist():
        if count / rate > LONGEST:
            yield ""
            continue
        market, times = hoc.Market(spot=100, vol=[0.25, 0.35], rate=0.05, correlation=np.linspace(-0.9, 0.9, count)), []
        while len(times) < 20 and sum(times) < 1:
            began = time.perf_counter()
            hoc.price(contract, market, backend=backend)
            times.append(time.perf_counter() - began)
        yield f"{float(f'{(rate := count / min(times)):.2g}'):,.0f}"


def present():
    for name in ("numpy", "cupy"):
        try:
            yield engine_for(Settings(backend=name), 2).backend.name
        except hoc.BackendError:
            continue


def run():
    rows = ((name, backend, *rates(contract, backend)) for backend in present() for name, contract in CONTRACTS.items())
    table("Prices a second, on two assets and every core", ("Contract", "Back end", *(f"{n:,}" for n in COUNTS)), rows)
