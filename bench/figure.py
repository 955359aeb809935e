"""Draws the three grids of docs/method.md."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from gpu_hoc.engine.lattice.directions import directions_for

CORRELATION = np.array([[1, 0.8], [0.8, 1]])
RADIUS = 3.0  # of the ellipse, in standard deviations
SPACING = 0.5


def _nodes(radius):
    side = np.arange(-radius, radius + SPACING / 2, SPACING)
    return np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)


def run():
    root, square = np.linalg.cholesky(CORRELATION), _nodes(RADIUS)
    values, vectors = np.linalg.eigh(CORRELATION)
    principal = vectors * np.sqrt(values)
    inside = np.linalg.norm(np.linalg.solve(root, square.T), axis=0) <= RADIUS + 0.01
    panels = {
        "Asset axes: one nine-point step": (square, np.array([[1, 0], [0, 1], [1, 1], [1, -1]])),
        "Principal axes: one filter an axis": (square @ principal.T, principal.T),
        "The lattice: one filter a direction": (square[inside], directions_for(CORRELATION)),
    }
    angles = np.linspace(0, 2 * np.pi, 200)
    figure = Figure(figsize=(11, 4.3), layout="constrained")
    for axes, (title, (nodes, directions)) in zip(figure.subplots(1, 3, sharey=True), panels.items(), strict=True):
        axes.plot(*RADIUS * root @ [np.cos(angles), np.sin(angles)], color="tab:blue", linewidth=1)
        axes.plot(*nodes.T, ".", color="0.55", markersize=3)
        for direction in SPACING * directions:
            axes.plot(*np.outer(direction, [-1, 0, 1]), "o-", color="tab:red", markersize=4)
        axes.set(title=title, xlim=(-4, 4), ylim=(-4, 4), aspect=1, xlabel="ln S₁, in standard deviations")
    figure.axes[0].set_ylabel("ln S₂, in standard deviations")
    figure.savefig(Path(__file__).parents[1] / "docs/grids.png", dpi=100)
    print("\nWrote docs/grids.png")
