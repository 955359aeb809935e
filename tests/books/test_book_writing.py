"""Output files, exit statuses, interruptions and streaming."""

import csv
import os
import resource
import signal
import subprocess
import sys
import time

import openpyxl
import psutil
import pytest
from conftest import ROOT

import gpu_hoc as hoc
from commands import CALL, COMMAND, gpu_hoc
from commands import HEADER as ONE_ASSET
from gpu_hoc.books import limits

BOOK = ROOT / "examples/book.csv"
HEADER = "id,kind,exercise,strike,maturity,rate,spot1,spot2,vol1,vol2,weight1,weight2,corr12\n"


def write_book(path, ids, exercise="european"):
    with open(path, "w", newline="") as file:
        file.write(HEADER)
        terms = [1, 0.05, 10, 10, 0.25, 0.35, 0.35, 0.65, 0.3]
        csv.writer(file).writerows([name, "put", exercise, 9 + n / len(ids), *terms] for n, name in enumerate(ids))
    return path


def test_rows_keep_their_order_and_cells(example):
    done = gpu_hoc("price", BOOK, "--greeks", "--tol", 1e-3)
    assert done.status == 0
    assert [list(row.values())[:24] for row in done.rows] == example[1:]
    assert list(done.rows[0])[24:30] == ["price", "error", "status", "delta1", "delta2", "delta3"]
    assert done.rows[0]["delta3"] == "" and float(done.rows[6]["gamma23"]) > 0


def test_a_row_that_cannot_converge_has_no_price(tmp_path):
    header = "payoff,kind,exercise,strike,maturity,rate,spot1,vol1,spot2,vol2,spot3,vol3,corr12,corr13,corr23"
    rows = ["max,put,,1,1,0.05,1,0.2", "min,put,american,1,1,0.05" + ",1,0.2" * 3 + ",0" * 3]
    (tmp_path / "b.csv").write_text("\n".join([header, *rows]))
    done = gpu_hoc("price", tmp_path / "b.csv", "--tol", 1e-10)
    assert done.status == 1 and "1 of 2 rows failed" in done.err and done["status"][0] == "ok"
    assert done.prices[1] is None and done["status"][1].startswith("row 3: not converged")


def test_asset_axes_fail_only_the_three_asset_row():
    done = gpu_hoc("price", BOOK, "--axes", "assets", "--tol", 1e-2)
    assert [row["id"] for row in done.rows if row["status"] != "ok"] == ["007"]


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_pricing_an_output_again_replaces_its_results(tmp_path, suffix):
    out = tmp_path / f"out.{suffix}"
    assert gpu_hoc("price", BOOK, "--greeks", "--tol", 1e-2, "-o", out).status == 0
    out.chmod(0o640)
    assert gpu_hoc("price", out, "--tol", 1e-2, "-o", out).status == 0
    again, direct = gpu_hoc("price", out, "--tol", 1e-3).rows, gpu_hoc("price", BOOK, "--tol", 1e-3).rows
    assert list(again[0]) == list(direct[0])
    assert [(row["id"], row["price"]) for row in again] == [(row["id"], row["price"]) for row in direct]
    assert out.stat().st_mode & 0o777 == 0o640 and os.listdir(tmp_path) == [out.name]


def test_a_workbooks_percentages_survive_as_csv(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["kind", "strike", "maturity", "rate", "spot1", "weight1", "Vol 1 (%)"])
    book.active.append(["put", 10, 1, 0.05, 10, 1, 0.25])
    book.active["G2"].number_format = "0%"
    book.save(tmp_path / "b.xlsx")
    gpu_hoc("price", tmp_path / "b.xlsx", "-o", tmp_path / "out.csv")
    assert gpu_hoc("price", tmp_path / "out.csv").rows == gpu_hoc("price", tmp_path / "b.xlsx").rows


def test_a_users_own_price_column_is_kept(tmp_path):
    path = write_book(tmp_path / "b.csv", ["1.23"])
    path.write_text(path.read_text().replace("id,", "Price,"))
    done = gpu_hoc("price", path)
    assert done.rows[0]["input_Price"] == "1.23" and "input_Price" in done.err


def test_text_stays_text(tmp_path):
    ids = ["007", "=1+1", "@SUM(A1)", "-2+3", "-2.5", 'a,"b"\nc', "bell\x07", "#N/A"]
    path = write_book(tmp_path / "b.csv", ids)
    assert [row["id"] for row in gpu_hoc("price", path).rows] == ["007", "'=1+1", "'@SUM(A1)", "'-2+3", *ids[4:]]
    gpu_hoc("price", path, "-o", tmp_path / "out.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert [(c.value, c.data_type) for c in sheet["A"][1:]] == [(i.replace("\x07", "_x0007_"), "s") for i in ids]
    assert sheet["D2"].value == 9 and sheet["N2"].data_type == "n"


@pytest.mark.parametrize("formula", [" =1", "@A1", "+A1", "-A1", "-2*A1"])
def test_a_formula_is_disarmed_in_a_book_without_quotes(tmp_path, formula):
    path = write_book(tmp_path / "b.csv", ["a", formula, "-2.5"])
    assert [row["id"] for row in gpu_hoc("price", path).rows] == ["a", "'" + formula, "-2.5"]


def test_standard_input_and_any_locale(spawn):
    process = spawn("price", "-", "--tol", 1e-2, stdin=subprocess.PIPE, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    out, _ = process.communicate(BOOK.read_text("utf-8").encode("utf-16"), timeout=60)
    assert process.returncode == 0 and "Zürich" in out.decode()


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_full_disk_leaves_the_previous_file(spawn, tmp_path, suffix):
    book, out = write_book(tmp_path / "b.csv", range(3000)), tmp_path / f"out.{suffix}"
    out.write_text("previous")
    process = spawn(
        "price", book, "-o", out, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000,) * 2)
    )
    err = process.communicate(timeout=60)[1].decode()
    assert process.returncode == 2 and "cannot write" in err and "Traceback" not in err
    assert out.read_text() == "previous" and len(os.listdir(tmp_path)) == 2


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_inside_a_kernel_leaves_the_previous_file(spawn, tmp_path, stop):
    """Left alone, this book would take many minutes."""
    book, out = write_book(tmp_path / "b.csv", range(50), "american"), tmp_path / "out.csv"
    out.write_text("previous")
    process = spawn("price", book, "-o", out, "--tol", 1e-10, preexec_fn=lambda: signal.signal(2, signal.SIG_DFL))
    while len(os.listdir(tmp_path)) < 3 and process.poll() is None:
        time.sleep(0.05)
    time.sleep(1)
    process.send_signal(stop)
    err = process.communicate(timeout=20)[1].decode()
    assert process.returncode == 130 and err == "gpu-hoc: interrupted\n"
    assert out.read_text() == "previous" and len(os.listdir(tmp_path)) == 2


def test_a_cancelled_kernel_returns(monkeypatch):
    from gpu_hoc.engine import runner
    from gpu_hoc.engine.batch import flatten
    from gpu_hoc.engine.settings import Settings
    from gpu_hoc.scheme.arrays import CancelledError
    from grids import TWO

    settings = Settings(backend="numpy", points=301, steps=10_000_000)
    batch = flatten(*TWO.objects())[0]
    engine = runner.engine_for(settings, 2)
    engine.budget.cancel()
    monkeypatch.setattr(runner, "engine_for", lambda *arguments: engine)
    with pytest.raises(CancelledError):
        runner.price_batch(batch, settings, print)


def test_a_closed_pipe_ends_quietly(spawn, tmp_path):
    process = spawn("price", write_book(tmp_path / "b.csv", range(5000)))
    process.stdout.readline()
    process.stdout.close()
    assert process.stderr.read() == b"" and process.wait(60) == 141


def test_memory_does_not_grow_with_the_book(tmp_path):
    def peak(count):
        (tmp_path / "b.csv").write_text(f"{ONE_ASSET}\n" + f"{CALL}\n" * count)
        script = "import os, subprocess, sys; print(os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0)[2].ru_maxrss)"
        command = [COMMAND, "price", tmp_path / "b.csv", "-o", tmp_path / "out.csv", "--tol", "0.1"]
        kilobytes = int(subprocess.check_output([sys.executable, "-c", script, *command]))
        assert (tmp_path / "out.csv").read_text().count(",ok\n") == count
        return kilobytes

    assert peak(400_000) < 1.15 * peak(100_000)


def test_a_late_fault_leaves_the_previous_file(tmp_path):
    path, out = write_book(tmp_path / "b.csv", [*range(30_000), "x" * 40_000]), tmp_path / "out.csv"
    out.write_text("previous")
    done = gpu_hoc("price", path, "-o", out)
    assert done.status == 2 and "row 30002" in done.err and out.read_text() == "previous"


def test_a_worksheet_cannot_overflow(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_XLSX_ROWS", 8)
    with pytest.raises(hoc.InputError, match="write CSV instead"):
        hoc.price_book(BOOK, output=tmp_path / "out.xlsx", tol=0.1)
    assert not os.listdir(tmp_path)


def test_a_book_is_closed_before_its_output_replaces_it(tmp_path, monkeypatch):
    """Windows would refuse otherwise."""
    path, replace, still_open = write_book(tmp_path / "b.csv", range(3)), os.replace, []

    def looking(draft, target):
        still_open.extend(each.path for each in psutil.Process().open_files() if each.path == str(path))
        replace(draft, target)

    monkeypatch.setattr(os, "replace", looking)
    assert tuple(hoc.price_book(path, output=path)) == (3, 0) and not still_open
