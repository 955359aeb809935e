"""Time and memory for large CSV books, and how soon Ctrl-C takes effect."""

import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from costs import PEAK_MEMORY, in_new_process
from workloads import UNRELATED, duration, table

HEADER = "id,kind,strike,maturity,rate,spot1,spot2,vol1,vol2,weight1,weight2,dividend1,dividend2,corr12,exercise\n"
# The time inside price_batch is pricing; all the rest is reading and writing.
MEASURE = """
import re, time, gpu_hoc as hoc
from gpu_hoc.books import cluster
inner, pricing = cluster.price_batch, []
def timed(*arguments):
    start = time.perf_counter()
    result = inner(*arguments)
    pricing.append(time.perf_counter() - start)
    return result
cluster.price_batch, start = timed, time.perf_counter()
assert hoc.price_book({book!r}, output={out!r}, backend="numpy", threads={threads}).failed == 0
print(time.perf_counter() - start, sum(pricing), {memory})
"""


def write(path, count, exercise="european"):
    lines = []
    for t in UNRELATED.contracts:
        numbers = (t.strike, t.maturity, t.rate, *t.spot, *t.vol, *t.weights, *t.dividend, *t.correlation)
        lines.append(",".join([t.kind, *(f"{number:.4f}" for number in numbers), exercise]))
    with open(path, "w") as file:
        file.write(HEADER)
        file.writelines(f"{row},{lines[row % len(lines)]}\n" for row in range(count))


def run():
    with tempfile.TemporaryDirectory() as folder:
        book, out = str(Path(folder, "book.csv")), str(Path(folder, "out.csv"))

        def rows():
            for count, threads in ((100_000, 1), (1_000_000, 1), (1_000_000, 2)):
                write(book, count)
                total, pricing, memory = in_new_process(
                    MEASURE.format(book=book, out=out, threads=threads, memory=PEAK_MEMORY)
                )
                yield f"{count:,}", threads, duration(pricing), duration(total - pricing), f"{memory:.0f} MB"

        table("European CSV books", ("Rows", "Threads", "Pricing", "Reading and writing", "Peak memory"), rows())
        write(book, 100, "american")
        process = subprocess.Popen(
            [sys.executable, "-m", "gpu_hoc", "price", book, "-o", out, "--tol", "1e-10"],
            stderr=subprocess.DEVNULL,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        time.sleep(5)
        start = time.perf_counter()
        process.send_signal(signal.SIGINT)
        print(f"\nCtrl-C inside a kernel: status {process.wait()} after {duration(time.perf_counter() - start)}")
