"""A report's rows as the tables that people read. In a workbook each is a sheet."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from .totals import Report

Row = dict[str, Any]
BY_ASSET = ("delta", "gamma", "vega", "dividend")


def of_risk(report: Report) -> dict[str, Report]:
    rows = _rows(report)
    parallel = [row for row in rows if math.isnan(row["time"])]
    own = [row for row in parallel if row["measure"] in BY_ASSET and row["other"] in ("", row["asset"])]
    whole = [row for row in parallel if row["measure"] in ("value", "theta", "rho")]
    views = {
        "risk": report,
        "by group": _pivot(whole, ["group"], lambda row: row["measure"]),
        "by asset": _pivot(own, ["group", "asset"], lambda row: row["measure"]),
    }
    for title, measure in (("gamma by pair", "gamma"), ("cega by pair", "cega")):
        views[title] = _pivot(_of(rows, measure), ["group", "asset"], lambda row: row["other"])
    for title, measure in (("vega by expiry", "vega"), ("rho by pillar", "rho")):
        in_order = sorted(_of(rows, measure), key=lambda row: -1 if math.isnan(row["time"]) else row["time"])
        views[title] = _pivot(
            in_order, ["group", "asset"], lambda row: "all" if math.isnan(row["time"]) else f"{row['time']:.4g}"
        )
    return {title: view for title, view in views.items() if view["group"]}


def of_stress(report: Report) -> dict[str, Report]:
    grid = _pivot(_rows(report), ["group", "vol", "correlation"], lambda row: f"spot {100 * row['spot']:+g}%", "change")
    return {"stress": report, "change by spot": grid}


def of_explain(report: Report) -> dict[str, Report]:
    return {"explain": report, "by group": _pivot(_rows(report), ["group"], lambda row: row["factor"])}


def _rows(report: Report) -> list[Row]:
    return [dict(zip(report, row, strict=True)) for row in zip(*report.values(), strict=True)]


def _of(rows: Iterable[Row], measure: str) -> list[Row]:
    return [row for row in rows if row["measure"] == measure]


def _pivot(rows: Iterable[Row], down: Sequence[str], across: Callable[[Row], str], summed: str = "value") -> Report:
    """A cell that no row adds to is 0, and one that lacks a failed trade is NaN."""
    lines: dict[tuple[Any, ...], dict[str, float]] = {}
    titles: dict[str, None] = {}
    for row in rows:
        line, title = lines.setdefault(tuple(row[name] for name in down), {}), across(row)
        # An asset may be named as one of the first columns is.
        title += " " * (title in down)
        line[title], titles[title] = line.get(title, 0.0) + row[summed], None
    columns: Report = {name: [key[n] for key in lines] for n, name in enumerate(down)}
    return columns | {title: [line.get(title, 0.0) for line in lines.values()] for title in titles}
