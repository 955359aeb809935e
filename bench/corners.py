"""The contracts that are slowest beside a peer, or beside their own kind."""

from functools import partial

import numpy as np

import gpu_hoc as hoc
import peers
from compare import FINENESS
from references import Terms, american, european
from workloads import Workload, best_time, duration, one_asset_puts, table

ONE_CORE = {"backend": "numpy", "threads": 1}


def one_asset_americans():
    puts = one_asset_puts()
    exact = np.array([american("put", 100, t.strike, t.vol[0], t.rate, t.dividend[0], t.maturity) for t in puts])
    calls = list(map(peers.qdfp, puts))
    ours, theirs = Workload("", puts, 1e-5).call(), lambda: [call() for call in calls]
    errors = (f"{np.abs(prices - exact).max() / 100:.1e}" for prices in (ours().price, theirs()))
    return (
        f"{len(puts)} one-asset American puts, over QdFp's fast scheme; errors {' and '.join(errors)}",
        ours,
        theirs,
        10,
    )


def one_european():
    terms = Terms(correlation=(0.8,))
    calls = (peers.choi(terms, fineness) for fineness in FINENESS)
    theirs = next(call for call in calls if abs(call() - european(terms)) <= 1e-6 * terms.scale)
    return "One European price, over Choi's method", partial(hoc.price, *terms.objects(), **ONE_CORE), theirs, 2000


def put_on_the_maximum():
    market = hoc.Market(spot=[40, 41, 39], vol=[0.2, 0.3, 0.45], rate=0.05, correlation=0.5)
    puts = (hoc.Option(each, "put", strike=40, maturity=0.6, exercise="american") for each in (hoc.Max(), hoc.Min()))
    calls = (partial(hoc.price, put, market, **ONE_CORE) for put in puts)
    return "A three-asset American put on the maximum, over that on the minimum", *calls, 5


def run():
    def rows():
        for name, ours, other, repeats in (each() for each in (one_asset_americans, one_european, put_on_the_maximum)):
            own, theirs = best_time(ours, other, repeats=repeats)
            yield name, duration(own), duration(theirs), f"{own / theirs:.1f}"

    table("Slow corners, on one core", ("Workload", "Its time", "The other's", "Ratio"), rows())
