"""What a desk's reports cost, in prices of its book. Each command runs in a process of its own, on one core.

DESK names a folder with book.csv, closes.csv and market-DATE.csv; by default it is examples/desk.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from workloads import duration, table

EXAMPLE = Path(__file__).parents[1] / "examples/desk"
STRESS = "--spot=-30%,30%", "--vol=-5%,10%"
SCENARIOS, COPIES = 4, 10


def seconds(command, book, folder, *flags):
    market = min(folder.glob("market-*.csv"))
    day = "2027-03-01" if folder == EXAMPLE else market.stem.removeprefix("market-")
    given = "--market", market, "--valuation-date", day, "--fixings", folder / "closes.csv", "--threads", "1"
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "gpu_hoc", command, book, *given, *flags], check=True, capture_output=True)
    return time.perf_counter() - began


def run():
    folder = Path(os.environ.get("DESK", EXAMPLE))
    book = folder / "book.csv"
    header, *trades = book.read_text().splitlines()
    with tempfile.TemporaryDirectory() as scratch:
        (larger := Path(scratch, "book.csv")).write_text("\n".join([header, *trades * COPIES]))
        price = min(seconds("price", book, folder) for _ in range(2))
        times = {
            f"price, {len(trades)} trades": price,
            "risk": seconds("risk", book, folder),
            "stress, for each scenario": seconds("stress", book, folder, *STRESS) / SCENARIOS,
            f"price, {COPIES} times the trades": seconds("price", larger, folder),
        }
    rows = ((name, duration(own), f"{own / price:.1f}") for name, own in times.items())
    table("A desk's commands", ("Command", "Time", "In prices"), rows)
