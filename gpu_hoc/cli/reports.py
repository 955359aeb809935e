"""The commands risk, stress and explain. Each returns its exit status."""

import math
import sys
from argparse import Namespace
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from ..books import cluster
from ..desk.reports import Request, explain_report, risk_report, stress_report
from ..desk.totals import Report
from ..support import report_plots
from .commands import prepare, settings_of
from .contract import book_and_reading
from .output import emit, say, table

_BY_ASSET = ("delta", "gamma", "vega", "dividend")


def risk(options: Namespace) -> int:
    return _run(options, risk_report, report_plots.plot_vega, _by_asset)


def stress(options: Namespace) -> int:
    shifts = options.spot, options.vol, options.correlation
    assets = [name for each in options.asset or () for name in each.split(",")]
    return _run(options, lambda request: stress_report(request, shifts, assets), report_plots.plot_stress)


def explain(options: Namespace) -> int:
    return _run(
        options, lambda request: explain_report(request, options.to, options.to_date), report_plots.plot_explained
    )


def _run(
    options: Namespace,
    make: Callable[[Request], Report],
    plot: Callable[[Report, str, str], Any],
    for_screen: Callable[[Report], str] | None = None,
) -> int:
    prepare(options, local=not options.scheduler)
    with cluster.connect(options.scheduler) if options.scheduler else nullcontext() as client:
        how = {"by": options.by, "currency": options.currency, "client": client}
        report = make(Request(*book_and_reading(options), settings_of(options), progress=sys.stderr.isatty(), **how))
    if for_screen and sys.stdout.isatty() and not options.output:
        print(for_screen(report))
    else:
        emit(report, options.output)
    if options.plot:
        plot(report, Path(options.book).name, options.plot)
    faults = [status for status in report["status"] if status != "ok"]
    if faults:
        say(f"{len(faults):,} figures are empty, as a trade failed: {faults[0]}")
    return int(bool(faults))


def _by_asset(report: Report) -> str:
    """For each group a line an asset, and its total."""
    rows, blocks = [dict(zip(report, row, strict=True)) for row in zip(*report.values(), strict=True)], []
    for group in dict.fromkeys(report["group"]):
        own = [row for row in rows if row["group"] == group and math.isnan(row["time"])]
        figures = {(row["measure"], row["asset"]): row["value"] for row in own if row["other"] in ("", row["asset"])}
        assets = list(dict.fromkeys(asset for measure, asset in figures if measure in _BY_ASSET))
        columns = [[figures.get((measure, asset), 0.0) for asset in assets] for measure in _BY_ASSET]
        whole = {name: sum(row["value"] for row in own if row["measure"] == name) for name in ("value", "theta", "rho")}
        blocks.append(table(["group", *whole], [[group], *([float(each)] for each in whole.values())]))
        blocks.append(
            table(["asset", *_BY_ASSET], [[*assets, "total"], *([*each, float(sum(each))] for each in columns)])
        )
    return "\n\n".join(blocks) + "\n\nRedirect the output, or use -o FILE, for pairs, buckets and errors."
