"""The commands, the example scripts and the examples in the docs."""

import contextlib
import os
import pty
import re
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import ROOT

from commands import gpu_hoc as run_installed
from references import Terms, european

PNG = b"\x89PNG"


def test_the_default_sweep_is_the_papers_put(command, tmp_path):
    done = command("sweep", "--plot", tmp_path / "sweep.png")
    assert done.status == 0 and len(done.rows) == 1000 and "1,000 priced" in done.err
    for row in done.rows[::111]:
        assert abs(float(row["price"]) - european(Terms(correlation=(float(row["correlation"]),)))) <= float(
            row["error"]
        )
    assert (tmp_path / "sweep.png").read_bytes().startswith(PNG)


def test_flags_change_every_term(command):
    contract = "--kind call --strike -2 --maturity 0.5 --weights 1 -1"
    market = "--rate -1e-2 --spot 90,100 --vol 0.2 0.3 --dividend 0.01 0.02"
    done = command(*f"sweep {contract} {market} --from -0.5 --to -0.5 --count 1 --greeks".split())
    terms = Terms("basket", "call", -2, 0.5, -0.01, (90, 100), (0.2, 0.3), (0.01, 0.02), (1, -1), (-0.5,))
    assert float(done.rows[0]["price"]) == pytest.approx(european(terms), abs=1e-6 * terms.scale)
    assert float(done.rows[0]["gamma12"]) == pytest.approx(terms.price(greeks=True).gamma[0, 1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sweep --from -2", "correlation"),
        ("sweep --count 0", "--count"),
        ("sweep --vol nan 0.2", "vol"),
        ("sweep --exercise bermudan", "--exercise-count"),
        ("sweep --payoff max --weights 1 1", "--weights"),
        ("sweep --plot nowhere/x.png", "does not exist"),
        ("sweep -o x.json", ".xlsx or .parquet"),
        ("sweep --vol 25 35 --maturity 0.1 --strict", "--vol is 25, which is read as 2500%; for 25% give 0.25 or 25%"),
        ("sweep --weights 1 --strict", "one weight"),
        ("convergence --rate 5 --strict", "--rate is 5"),
        ("surface --spot1 5", "lowest and the highest"),
        ("convergence --points 7 11", "divides"),
        ("price no-such-book.csv", "cannot read"),
    ],
)
def test_bad_input_gives_a_message_and_status_two(command, arguments, message):
    done = command(*arguments.split())
    assert (done.status, done.out) == (2, "") and message in done.err


def test_flags_take_percentages_and_tenors(command):
    flags = "sweep --count 2 --vol {} {} --rate {} --dividend {} --maturity {} --to {}"
    plain = command(*flags.format(3, 0.35, 0.005, -0.01, 0.5, 0.5).split())
    signed = command(*flags.format("300%", "35%", "50bp", "-1%", "6M", "50%").split())
    assert plain.rows == signed.rows and len(plain.rows) == 2
    assert plain.err.count("note: --vol is 3") == plain.err.count("note") == 1 and "note" not in signed.err


@pytest.mark.parametrize("arguments", [["sweep"], ["price", ROOT / "examples/book.csv"]], ids=["sweep", "book"])
def test_greeks_fit_a_narrow_terminal(spawn, arguments):
    reader, terminal = pty.openpty()
    process = spawn(*arguments, "--greeks", "--tol", 1e-3, stdout=terminal, env=os.environ | {"COLUMNS": "80"})
    os.close(terminal)
    shown = b""
    with contextlib.suppress(OSError):
        while block := os.read(reader, 10_000):
            shown += block
    assert process.wait(60) == 0 and max(map(len, shown.decode().splitlines())) <= 80
    assert {"price", "delta1", "gamma12", "vega2", "cega12", "theta", "rho"} <= set(shown.decode().split())


def test_plots_name_their_contract(command, tmp_path):
    for flags in (["sweep", "--count", 3], ["surface", "--count", 3]):
        command(*flags, "--payoff", "max", "--kind", "Call", "--strike", 11, "--plot", tmp_path / "figure.svg")
        assert "European call on the maximum, strike 11, maturity 1" in (tmp_path / "figure.svg").read_text()


def test_surface(command, tmp_path):
    flags = ["surface", "--exercise", "american", "--spot1", 4, 12, "--count", 5, "--tol", 1e-4]
    done = command(*flags)
    assert len(done.rows) == 25 and {row["exercise"] for row in done.rows} == {"0", "1"}
    row = done.rows[-3]
    terms = Terms(spot=(float(row["spot1"]), float(row["spot2"])), correlation=(0,), exercise="american")
    assert float(row["price"]) == pytest.approx(terms.price().price, abs=1e-3)
    assert command(*flags, "--plot", tmp_path / "s.png").status == 0
    assert (tmp_path / "s.png").read_bytes().startswith(PNG)


def test_convergence(command, tmp_path):
    flags = ["convergence", "--correlations", 0, "--points", 20, 40, "--reference", 80]
    done = command(*flags, "--plot", tmp_path / "c.png")
    assert list(done.rows[0]) == ["scheme", "correlation", "points", "linf", "l2"]
    assert [(row["scheme"], row["points"]) for row in done.rows] == [
        (s, n) for s in ("compact", "standard") for n in ("20", "40")
    ]
    assert "unsmoothed" in done.err and "400" in done.err
    assert (tmp_path / "c.png").read_bytes().startswith(PNG)
    assert float(command(*flags, "--no-smoothing").rows[1]["linf"]) > float(done.rows[1]["linf"])


def test_a_terminal_gets_a_table(spawn):
    reader, terminal = pty.openpty()
    process = spawn("sweep", stdout=terminal)
    assert process.wait(60) == 0
    lines = os.read(reader, 10_000).decode().splitlines()
    assert lines[0].split() == ["correlation", "price", "error", "status"] and len(lines) == 22


@pytest.mark.parametrize(
    ("script", "expected"),
    [("correlation_risk", "cega"), ("american_spread", "exercise region"), ("bermudan_max_call", "13.902")],
)
def test_examples(script, expected, tmp_path):
    out = subprocess.check_output([sys.executable, ROOT / f"examples/{script}.py"], cwd=tmp_path, text=True)
    assert expected in out
    if script == "bermudan_max_call":
        rows = [list(map(float, line.split())) for line in out.splitlines()[1:]]
        assert len(rows) == 3 and all(abs(price - published) < 0.003 for _, price, _, published in rows)


@pytest.mark.parametrize(
    "page", ["README.md", "docs/markets.md", "docs/notes.md", "docs/products.md", "docs/trades.md"]
)
def test_a_page_shows_its_real_output(page):
    text = (ROOT / page).read_text("utf-8")
    code, shown = re.search(r"```python\n(.*?)```\s+```text\n(.*?)```", text, re.DOTALL).groups()
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == shown


def test_the_readmes_nightly_run():
    commands = re.findall(r"^gpu-hoc (\w+ book.csv .*)$", (ROOT / "README.md").read_text("utf-8"), re.MULTILINE)
    assert len(commands) == 3
    for command in commands:
        done = run_installed(*command.split(), "--tol", 1e-3, cwd=ROOT / "examples/desk")
        assert done.status == 0 and set(done["status"]) == {"ok"}


def test_check_gpu_fails_without_a_card(tmp_path):
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'No devices were found'; exit 6\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    done = subprocess.run(["make", "check-gpu"], cwd=Path(__file__).parents[2], env=environment, capture_output=True)
    assert done.returncode != 0 and b"no GPU was found" in done.stderr
