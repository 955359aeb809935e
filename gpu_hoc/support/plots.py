"""The figures. They are drawn without pyplot, so they need no display and leave no global state."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from .checks import Array
from .errors import InputError
from .extras import require

Target = str | os.PathLike[str] | None


def check_target(path: str | os.PathLike[str]) -> None:
    """Raises now what saving a figure would raise after the work."""
    formats = new_figure(1, 1).canvas.get_supported_filetypes()
    if Path(path).suffix[1:].lower() not in formats:
        raise InputError(f"cannot plot to {path}: end the name in .png, .svg or .pdf")
    if not Path(path).parent.is_dir():
        raise InputError(f"cannot plot to {path}: the folder {Path(path).parent} does not exist")


def plot_sweep(correlation: Array, price: Array, error: Array, title: str, path: Target) -> Any:
    figure = new_figure(7, 5.5)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    style = ".-" if len(price) < 60 else "-"
    top.plot(correlation, price, style)
    top.set(ylabel="price", title=title)
    bottom.plot(correlation, error, style, color="tab:gray")
    bottom.set(xlabel="correlation", ylabel="estimated error", ylim=(0, None))
    for panel in (top, bottom):
        panel.grid(alpha=0.3)
    return finish(figure, path)


def plot_surface(surface: Any, path: Target) -> Any:
    """`surface` is a Surface."""
    figure = new_figure(13, 7.6)
    fields = {"price": surface.price, "delta 1": surface.delta[..., 0], "delta 2": surface.delta[..., 1]}
    fields |= {f"gamma {i + 1}{j + 1}": surface.gamma[..., i, j] for i, j in ((0, 0), (0, 1), (1, 1))}
    sides = [f"spot {k + 1}" + (f": {surface.assets[k]}" if surface.assets else "") for k in (0, 1)]
    grid, region = (surface.spot1, surface.spot2), surface.exercise
    clearance = (0.5 - region if surface._clearance is None else surface._clearance).T
    for panel, (name, values) in zip(figure.subplots(2, 3).flat, fields.items(), strict=True):
        figure.colorbar(panel.contourf(*grid, np.ma.masked_invalid(values.T), levels=14), ax=panel)
        if region.any():
            inside = [2 * clearance.min(), 0]
            panel.contourf(*grid, clearance, levels=inside, colors="none", hatches=["//"]).set_edgecolor("white")
        if region.any() and not region.all():
            panel.contour(*grid, clearance, levels=[0], colors="red")
        for (label, levels), style in zip((surface.levels or {}).items(), ("-", "--", ":"), strict=False):
            panel.plot(*_edge(grid, levels, label.startswith("upper")), style, color="red", label=label)
        if surface.today is not None:
            panel.plot(*surface.today, "o", color="white", markeredgecolor="black", label="today's spot")
        panel.set(title=name, xlabel=sides[0], ylabel=sides[1], xlim=grid[0][[0, -1]], ylim=grid[1][[0, -1]])
    if surface.levels or surface.today is not None:
        figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    on = f"; on {', '.join(surface.assets)}" * bool(surface.assets)
    figure.suptitle(surface.contract + on + "\nHatched, inside the red line: exercise today" * bool(region.any()))
    return finish(figure, path)


def _edge(grid: tuple[Array, Array], levels: tuple[float, float], upper: bool) -> tuple[list[float], list[float]]:
    """Of the region where both spots are inside their levels. A level that is NaN lies beyond the figure."""
    low, high = ([2 * side[end] - side[-1 - end] for side in grid] for end in (0, -1))
    far, absent = (low, high) if upper else (high, low)
    x, y = np.where(np.isnan(levels), absent, levels)
    return [x, x, far[0]], [far[1], y, y]


def plot_smile(fit: Any, path: Target) -> Any:
    """`fit` is a SmileFit."""
    figure = new_figure(14, 4.8)
    quotes, misses, local = figure.subplots(1, 3, sharex=True)
    expiries, colours = np.unique(fit.times), require("matplotlib", "plot", "plotting").colormaps["viridis"]
    for number, expiry in enumerate(expiries.tolist()):
        own = np.flatnonzero(fit.times == expiry)
        own, colour = own[np.argsort(fit.strikes[own])], colours(0.9 * number / len(expiries))
        strikes = fit.strikes[own]
        quotes.plot(strikes, 100 * fit.quotes[own], "o", color=colour, ms=3)
        quotes.plot(strikes, 100 * fit.vols[own], color=colour, lw=1, label=f"{expiry:.3g}")
        misses.plot(strikes, 100 * fit.misses[own], ".-", color=colour, lw=0.5)
        spots = np.linspace(0.95 * strikes[0], 1.05 * strikes[-1], 200)
        local.plot(spots, 100 * fit.local_vol(expiry * (1 - 1e-9), spots), color=colour, lw=1)
    quotes.set(title="Quotes and fit", xlabel="strike", ylabel="implied volatility, %")
    misses.set(title="Fit less quote", xlabel="strike", ylabel="points of volatility")
    local.set(title="Local volatility, up to each expiry", xlabel="spot", ylabel="%")
    quotes.legend(title="years", fontsize=7, ncols=1 + len(expiries) // 9)
    figure.suptitle(f"Spot {fit.carry.spot:g}")
    return finish(figure, path)


def plot_study(study: Any, path: Target) -> Any:
    """`study` is a Study."""
    figure = new_figure(11, 6.2)
    figure.suptitle(study.contract)
    styles = {"compact": "o-", "standard": "s--", "unsmoothed": "^:"}
    correlations, orders = list(dict.fromkeys(rho for _, rho in study.series)), study.orders
    for norm, panel in enumerate(figure.subplots(1, 2)):
        for (scheme, rho), table in study.series.items():
            label = f"{scheme}, ρ = {rho:g}: {orders[scheme, rho][norm]:.2f}"
            colour = f"C{correlations.index(rho)}"
            panel.loglog(table[:, 0], table[:, 1 + norm], styles[scheme], color=colour, label=label, ms=4)
        panel.set_xticks(table[:, 0], [f"{n:.0f}" for n in table[:, 0]])
        panel.set_xticks([], minor=True)
        panel.set(xlabel="points an axis", title=("Absolute l∞ error", "Relative l² error")[norm])
        panel.grid(alpha=0.3)
        panel.legend(title="fitted order", ncols=3, fontsize=7, loc="upper center", bbox_to_anchor=(0.5, -0.12))
    return finish(figure, path)


def new_figure(width: float, height: float) -> Any:
    return require("matplotlib.figure", "plot", "plotting").Figure((width, height), layout="constrained")


def finish(figure: Any, path: Target) -> Any:
    if path is not None:
        check_target(path)
        figure.savefig(path, dpi=110)
    return figure
