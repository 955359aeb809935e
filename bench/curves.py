"""Error against time for each method, on the paper's put."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import peers
from workloads import PUT, best_time

SAMPLE = [100, 300, 500, 700, 900]
GRIDS = [(n, n // 4) for n in (16, 32, 64, 128, 256)]
METHODS = {
    "QuantLib Fd2d": (peers.fd2d, GRIDS),
    "QuantLib Fdndim": (peers.fdndim, [*GRIDS, (384, 96)]),
    "second-order scheme on our kernels": (peers.standard_scheme, [(n + 1, n // 2) for n, _ in GRIDS]),
    "QuantLib Choi (quadrature)": (peers.choi, [(n,) for n in (1, 2, 4, 8, 16, 32)]),
    "PyFENG Choi (quadrature)": (peers.pyfeng_choi, [(n,) for n in (1, 2, 4, 8, 16, 32)]),
}


def run():
    figure = Figure((7.5, 4.8), layout="constrained")
    panel = figure.subplots()
    points = []
    for tol in 10.0 ** -np.arange(3, 12):
        call = PUT.call(tol=tol)
        points.append((best_time(call)[0] / len(PUT.contracts), PUT.errors(call().price[SAMPLE], SAMPLE).max()))
    panel.loglog(*np.transpose(points), "o-", color="black", label="gpu-hoc, in a batch of 1,000")
    for name, (engine, settings) in METHODS.items():
        points = []
        for setting in settings:
            calls = [engine(PUT.contracts[row], *setting) for row in SAMPLE]
            error = PUT.errors(np.array([call() for call in calls]), SAMPLE).max()
            points.append((best_time(*calls, repeats=2 if len(setting) == 2 else 30).mean(), error))
        panel.loglog(*np.transpose(points), ".--", label=name)
    panel.set(xlabel="seconds a price, one core", ylabel="largest error over the scale")
    panel.set_title("European basket put, five correlations")
    panel.grid(alpha=0.3)
    panel.legend(loc="lower right")
    figure.savefig(Path(__file__).parents[1] / "docs/error-against-time.png", dpi=110)
    print("\nWrote docs/error-against-time.png")
