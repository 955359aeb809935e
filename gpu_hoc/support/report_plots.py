"""The figures of a desk's reports. Each draws the whole book's rows of a report's columns."""

from typing import Any

import numpy as np

from .plots import Target, finish, new_figure


def plot_vega(report: dict[str, list[Any]], book: str, path: Target) -> Any:
    rows = [row for row in _whole_book(report) if row["measure"] == "vega"]
    figure = new_figure(8, 4.5)
    panel, assets = figure.subplots(), list(dict.fromkeys(row["asset"] for row in rows))
    times = sorted({row["time"] for row in rows if not np.isnan(row["time"])})
    for number, asset in enumerate(assets):
        own = [row for row in rows if row["asset"] == asset]
        places = [0 if np.isnan(row["time"]) else 1 + times.index(row["time"]) for row in own]
        width = 0.8 / len(assets)
        panel.bar(np.add(places, (number + 0.5) * width - 0.4), [row["value"] for row in own], width, label=asset)
    panel.set_xticks(range(len(times) + 1), ["all", *(f"{time:.2f}" for time in times)])
    panel.set(title=f"Vega by expiry\n{book}", xlabel="expiry, in years", ylabel="change in value for one point")
    panel.axhline(0, color="black", linewidth=0.8)
    if assets:
        panel.legend()
    return finish(figure, path)


def plot_stress(report: dict[str, list[Any]], book: str, path: Target) -> Any:
    rows, figure = _whole_book(report), new_figure(8, 4.5)
    panel = figure.subplots()
    for vol, correlation in dict.fromkeys((row["vol"], row["correlation"]) for row in rows):
        own = sorted(
            (row["spot"], row["change"]) for row in rows if (row["vol"], row["correlation"]) == (vol, correlation)
        )
        label = f"vol {100 * vol:+g} points, correlation {correlation:+g}"
        panel.plot([100 * spot for spot, _ in own], [change for _, change in own], "o-", label=label)
    panel.set(title=f"Stress\n{book}", xlabel="move of the spots, in %", ylabel="change in value")
    panel.grid(alpha=0.3)
    panel.legend()
    return finish(figure, path)


def plot_explained(report: dict[str, list[Any]], book: str, path: Target) -> Any:
    """Each factor's bar starts where the one before it ended."""
    rows, figure = _whole_book(report), new_figure(8, 4.5)
    panel, values = figure.subplots(), np.array([row["value"] for row in rows])
    starts = [0, *np.cumsum(values[:-2]), 0]
    colours = [*("tab:green" if value >= 0 else "tab:red" for value in values[:-1]), "tab:blue"]
    panel.use_sticky_edges = False
    panel.bar_label(
        panel.bar([row["factor"] for row in rows], values, bottom=starts, color=colours),
        [f"{v:,.0f}" if abs(v) >= 100 else f"{v:.3g}" for v in values],
    )
    panel.set(title=f"Explained profit\n{book}", ylabel="change in value, with cash")
    panel.axhline(0, color="black", linewidth=0.8)
    return finish(figure, path)


def _whole_book(report: dict[str, list[Any]]) -> list[dict[str, Any]]:
    rows = (dict(zip(report, row, strict=True)) for row in zip(*report.values(), strict=True))
    return [row for row in rows if row["group"] == "total"]
