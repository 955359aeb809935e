"""Output files, exit statuses, interruptions, streaming and clusters."""

import csv
import os
import resource
import signal
import subprocess
import time

import numpy as np
import openpyxl
import pytest
from distributed import Client, LocalCluster

import gpu_hoc as hoc
from conftest import ROOT
from gpu_hoc.books import cluster, limits, pricing
from gpu_hoc.engine import solve

BOOK = ROOT / "examples/book.csv"
HEADER = "id,kind,exercise,strike,maturity,rate,spot1,spot2,vol1,vol2,weight1,weight2,corr12\n"


def write_book(path, ids, exercise="european"):
    with open(path, "w", newline="") as file:
        file.write(HEADER)
        terms = [1, 0.05, 10, 10, 0.25, 0.35, 0.35, 0.65, 0.3]
        csv.writer(file).writerows([name, "put", exercise, 9 + n / len(ids), *terms] for n, name in enumerate(ids))
    return path


def test_rows_keep_their_order_and_cells(command, example):
    done = command("price", BOOK, "--greeks", "--tol", 1e-3)
    assert done.status == 0
    assert [list(row.values())[:24] for row in done.rows] == example[1:]
    assert list(done.rows[0])[24:30] == ["price", "error", "status", "delta1", "delta2", "delta3"]
    assert done.rows[0]["delta3"] == "" and float(done.rows[6]["gamma23"]) > 0


def test_a_row_that_cannot_converge_has_no_price(command, monkeypatch):
    monkeypatch.setattr(solve, "_MOST_WORK", 2e7)
    done = command("price", BOOK, "--tol", 1e-7)
    assert done.status == 1 and "rows failed" in done.err
    assert done.rows[0]["status"] == "ok"
    assert done.rows[3]["price"] == "" and done.rows[3]["status"].startswith("row 5: not converged")


def test_asset_axes_fail_only_the_three_asset_row(command):
    done = command("price", BOOK, "--axes", "assets", "--tol", 1e-2)
    assert [row["id"] for row in done.rows if row["status"] != "ok"] == ["007"]


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_pricing_an_output_again_replaces_its_results(command, tmp_path, suffix):
    out = tmp_path / f"out.{suffix}"
    assert command("price", BOOK, "--greeks", "--tol", 1e-2, "-o", out).status == 0
    out.chmod(0o640)
    assert command("price", out, "--tol", 1e-2, "-o", out).status == 0
    again, direct = command("price", out, "--tol", 1e-3).rows, command("price", BOOK, "--tol", 1e-3).rows
    assert list(again[0]) == list(direct[0])
    assert [(row["id"], row["price"]) for row in again] == [(row["id"], row["price"]) for row in direct]
    assert out.stat().st_mode & 0o777 == 0o640 and os.listdir(tmp_path) == [out.name]


def test_a_workbooks_percentages_survive_as_csv(command, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["kind", "strike", "maturity", "rate", "spot1", "weight1", "Vol 1 (%)"])
    book.active.append(["put", 10, 1, 0.05, 10, 1, 0.25])
    book.active["G2"].number_format = "0%"
    book.save(tmp_path / "b.xlsx")
    command("price", tmp_path / "b.xlsx", "-o", tmp_path / "out.csv")
    assert command("price", tmp_path / "out.csv").rows == command("price", tmp_path / "b.xlsx").rows


def test_a_users_own_price_column_is_kept(command, tmp_path):
    path = write_book(tmp_path / "b.csv", ["1.23"])
    path.write_text(path.read_text().replace("id,", "Price,"))
    done = command("price", path)
    assert done.rows[0]["input_Price"] == "1.23" and "input_Price" in done.err


def test_text_stays_text(command, tmp_path):
    ids = ["007", "=1+1", "@SUM(A1)", "-2+3", "-2.5", 'a,"b"\nc', "bell\x07", "#N/A"]
    path = write_book(tmp_path / "b.csv", ids)
    assert [row["id"] for row in command("price", path).rows] == ["007", "'=1+1", "'@SUM(A1)", "'-2+3", *ids[4:]]
    command("price", path, "-o", tmp_path / "out.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert [(c.value, c.data_type) for c in sheet["A"][1:]] == [(i.replace("\x07", "_x0007_"), "s") for i in ids]
    assert sheet["D2"].value == 9 and sheet["N2"].data_type == "n"


@pytest.mark.parametrize("formula", [" =1", "@A1", "+A1", "-A1", "-2*A1"])
def test_a_formula_is_disarmed_in_a_book_without_quotes(command, tmp_path, formula):
    path = write_book(tmp_path / "b.csv", ["a", formula, "-2.5"])
    assert [row["id"] for row in command("price", path).rows] == ["a", "'" + formula, "-2.5"]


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


def test_a_cancelled_kernel_returns():
    from gpu_hoc.backends.interface import CancelledError
    from gpu_hoc.batch import flatten
    from gpu_hoc.engine.runner import price_batch
    from gpu_hoc.engine.settings import Settings
    from grids import TWO

    settings = Settings(backend="numpy", points=301, steps=10_000_000)
    engine = settings.engine_for(2)
    engine.crew.cancel()
    with pytest.raises(CancelledError):
        price_batch(flatten(*TWO.objects())[0], settings, engine, print)


def test_a_closed_pipe_ends_quietly(spawn, tmp_path):
    process = spawn("price", write_book(tmp_path / "b.csv", range(5000)))
    process.stdout.readline()
    process.stdout.close()
    assert process.stderr.read() == b"" and process.wait(60) == 141


def test_a_book_streams(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "CHUNK_CELLS", 130)
    path = write_book(tmp_path / "b.csv", range(35))
    with pricing.start(path, pricing.Reading(), pricing.Settings(), None, False) as run:
        assert [len(columns[0]) for columns in run.chunks] == [10, 10, 10, 5]
    assert hoc.price_book(path, output=tmp_path / "out.csv") == (35, 0)


def test_a_late_fault_leaves_the_previous_file(command, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "CHUNK_CELLS", 130)
    path, out = write_book(tmp_path / "b.csv", [*range(30), "x" * 40_000]), tmp_path / "out.csv"
    out.write_text("previous")
    done = command("price", path, "-o", out)
    assert done.status == 2 and "row 32" in done.err and out.read_text() == "previous"


@pytest.fixture(scope="module")
def client():
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**settings) as local, Client(local) as connected:
        yield connected


def test_a_cluster_gives_the_local_prices(command, client):
    remote = command("price", BOOK, "--tol", 1e-3, "--scheduler", client.scheduler.address)
    assert remote.status == 0 and remote.out == command("price", BOOK, "--tol", 1e-3).out


def test_a_killed_worker_loses_nothing(client, tmp_path, monkeypatch):
    path = write_book(tmp_path / "b.csv", range(768), "american")
    victim, real, killed = min(client.run(os.getpid).values()), cluster.Cluster._result, []

    def result(self, future):
        found = real(self, future)
        if not killed:
            killed.append(sum(not each.done() for each in self._open))
            os.kill(victim, signal.SIGKILL)
        return found

    monkeypatch.setattr(cluster.Cluster, "_result", result)
    remote = hoc.price_book(path, client=client, tol=1e-4)
    assert killed[0] >= 2
    np.testing.assert_allclose(remote["price"], hoc.price_book(path, tol=1e-4)["price"], rtol=0, atol=1e-12)
