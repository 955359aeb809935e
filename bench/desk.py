"""What a desk's reports cost, in prices of its book. Each command runs in a process of its own, on one core.

DESK names a folder with book.csv, closes.csv and market-DATE.csv; by default it is examples/desk.
"""

import csv
import os
import subprocess
import sys
import tempfile
import time
from itertools import product
from pathlib import Path

from workloads import duration, table

EXAMPLE = Path(__file__).parents[1] / "examples/desk"
SPOTS, VOLS = (-0.3, 0.3), (-0.05, 0.1)
COPIES = 10
ROUNDS = 2  # of price and risk, in turn


def seconds(command, book, folder, *flags, market=None):
    first = min(folder.glob("market-*.csv"))
    day = "2027-03-01" if folder == EXAMPLE else first.stem.removeprefix("market-")
    given = "--market", market or first, "--valuation-date", day, "--fixings", folder / "closes.csv", "--threads", "1"
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "gpu_hoc", command, book, *given, *flags], check=True, capture_output=True)
    return time.perf_counter() - began


def stressed(folder, path, spot, vol):
    """Writes the market file as that scenario has it."""
    with open(min(folder.glob("market-*.csv")), newline="", encoding="utf-8") as file:
        lines = list(csv.DictReader(file))
    for line in (line for line in lines if line["field"] in ("spot", "vol")):
        value = float(line["value"].removesuffix("%")) / (100 if line["value"].endswith("%") else 1)
        line["value"] = value * (1 + spot) if line["field"] == "spot" else value + vol
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([lines[0].keys(), *(line.values() for line in lines)])
    return path


def run():
    folder = Path(os.environ.get("DESK", EXAMPLE))
    book, scenarios = folder / "book.csv", list(product(SPOTS, VOLS))
    header, *trades = book.read_text().splitlines()
    shifts = (f"--{name}={','.join(map(str, sizes))}" for name, sizes in (("spot", SPOTS), ("vol", VOLS)))
    rounds = [(seconds("price", book, folder), seconds("risk", book, folder)) for _ in range(ROUNDS)]
    price, risk = map(min, zip(*rounds, strict=True))
    with tempfile.TemporaryDirectory() as scratch:
        (larger := Path(scratch, "book.csv")).write_text("\n".join([header, *trades * COPIES]))
        markets = (stressed(folder, Path(scratch, "market.csv"), *scenario) for scenario in scenarios)
        times = {
            f"price, {len(trades)} trades": price,
            "risk": risk,
            "stress, for each scenario and for the market as it is": seconds("stress", book, folder, *shifts)
            / (len(scenarios) + 1),
            "price, in each of those markets": (
                price + sum(seconds("price", book, folder, market=own) for own in markets)
            )
            / (len(scenarios) + 1),
            f"price, {COPIES} times the trades": seconds("price", larger, folder),
        }
    rows = ((name, duration(own), f"{own / price:.2g}") for name, own in times.items())
    table("A desk's commands", ("Command", "Time", "In prices"), rows)
