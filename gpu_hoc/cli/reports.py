"""The commands risk, stress and explain. Each returns its exit status."""

import sys
from argparse import Namespace
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from ..books import cluster
from ..books.formats.writing import atomic, check_output
from ..books.formats.xlsx_writer import write_sheets
from ..desk import views
from ..desk.reports import Request, explain_report, risk_report, stress_report
from ..desk.totals import Report
from ..support import report_plots
from .commands import prepare, settings_of
from .contract import book_and_reading
from .output import emit, say, table

_MOST_NAMED = 10  # of the assets, in a plot's title


def risk(options: Namespace) -> int:
    return _run(options, risk_report, views.of_risk, report_plots.plot_vega)


def stress(options: Namespace) -> int:
    shifts = options.spot, options.vol, options.correlation
    assets = [name for each in options.asset or () for name in each.split(",")]
    return _run(
        options, lambda request: stress_report(request, shifts, assets), views.of_stress, report_plots.plot_stress
    )


def explain(options: Namespace) -> int:
    return _run(
        options,
        lambda request: explain_report(request, options.to, options.to_date),
        views.of_explain,
        report_plots.plot_explained,
    )


def _run(
    options: Namespace,
    make: Callable[[Request], Report],
    views_of: Callable[[Report], dict[str, Report]],
    plot: Callable[[Report, str, str], Any],
) -> int:
    prepare(options, local=not options.scheduler)
    with cluster.connect(options.scheduler) if options.scheduler else nullcontext() as client:
        how = {"by": options.by, "currency": options.currency, "client": client, "progress": sys.stderr.isatty()}
        report = make(request := Request(*book_and_reading(options), settings_of(options), **how))
    if options.output and check_output(options.output) == "xlsx":
        with atomic(options.output) as file:
            write_sheets(file, views_of(report))
    elif "measure" in report and sys.stdout.isatty() and not options.output:
        print(_for_screen(views_of(report)))
    else:
        emit(report, options.output)
    if options.plot:
        named = ", ".join(request.assets[:_MOST_NAMED]) + ", …" * (len(request.assets) > _MOST_NAMED)
        plot(report, f"{Path(options.book).name}, on {named}", options.plot)
    faults = [status for status in report["status"] if status != "ok"]
    if faults:
        say(f"{len(faults):,} figures are empty, as a trade failed: {faults[0]}")
    return int(bool(faults))


def _for_screen(sheets: dict[str, Report]) -> str:
    """For each group a line an asset, and its total."""
    whole, by_asset, blocks = sheets["by group"], sheets.get("by asset", {"group": [], "asset": []}), []
    for number, group in enumerate(whole["group"]):
        blocks.append(table(list(whole), [[column[number]] for column in whole.values()]))
        lines = [n for n, own in enumerate(by_asset["group"]) if own == group]
        assets, *measures = ([column[n] for n in lines] for column in list(by_asset.values())[1:])
        blocks.append(
            table(list(by_asset)[1:], [[*assets, "total"], *([*each, float(sum(each))] for each in measures)])
        )
    return "\n\n".join(blocks) + "\n\nRedirect the output, or use -o FILE, for pairs, buckets and errors."
