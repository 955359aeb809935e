"""Whether the smile's fit holds still, on random surfaces of five kinds. No draw is dropped."""

import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import surfaces
from workloads import table

EACH_KIND = 40
HEADER = (
    "Surfaces",
    "Count",
    "Most uneven step",
    "Vega or rho off, over its allowance",
    "Notes refused",
    "Slowest fit",
)


def _one(number):
    rng, kind = np.random.default_rng([2026, number]), surfaces.KINDS[number % len(surfaces.KINDS)]
    quotes, other = surfaces.draw(rng, kind), surfaces.draw(rng, kind)
    began = time.perf_counter()
    quotes.smile().fit(surfaces.SPOT, rate=surfaces.RATE, dividend=surfaces.DIVIDEND)
    seconds = time.perf_counter() - began
    off = surfaces.slopes_off(quotes)[:, 0].max()
    return surfaces.unevenness(quotes), off, surfaces.refusals(quotes, other, rng), seconds


def rows():
    with ProcessPoolExecutor() as pool:
        found = np.array(list(pool.map(_one, range(EACH_KIND * len(surfaces.KINDS)))))
    for place, kind in enumerate(surfaces.KINDS):
        uneven, off, refused, seconds = found[place :: len(surfaces.KINDS)].T
        refusals = f"{refused.sum():.0f} of {3 * EACH_KIND}"
        yield kind, EACH_KIND, f"{uneven.max():.1%}", f"{off.max():.2f}", refusals, f"{seconds.max():.2f} s"


def run():
    table("The smile's fit", HEADER, rows())
