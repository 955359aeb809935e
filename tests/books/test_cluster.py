"""Books on a real Dask cluster on loopback. No process here has a default client."""

import os
import signal
import socket
import time

import numpy as np
import pytest
from conftest import ROOT
from distributed import Client, LocalCluster

import gpu_hoc as hoc
from commands import gpu_hoc, price
from gpu_hoc.books import cluster
from test_book_writing import write_book

BOOK = ROOT / "examples/book.csv"


@pytest.fixture(scope="module")
def client():
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**settings) as local, Client(local, set_as_default=False) as connected:
        yield connected


def finished(client):
    """The tasks that each worker has run."""
    return client.run(lambda dask_worker: dask_worker.state.executed_count)


def test_the_command_gives_the_local_prices(client):
    remote = price(BOOK, "--tol", 1e-3, "--greeks", "--scheduler", client.scheduler.address)
    assert (remote.status, remote.out) == (0, price(BOOK, "--tol", 1e-3, "--greeks").out)


def test_a_market_file_is_sent_once(client, monkeypatch):
    book, market = ROOT / "tests/data/book-v2.csv", ROOT / "tests/data/market-v1.csv"
    how, submit, sent = {"market": market, "valuation_date": "2026-01-01", "tol": 1e-3}, client.submit, []

    def recording(function, *arguments, **keywords):
        sent.extend(b"Smile" in each for each in arguments if isinstance(each, bytes))
        return submit(function, *arguments, **keywords)

    monkeypatch.setattr(client, "submit", recording)
    remote = hoc.price_book(book, client=client, chances=True, **how)
    assert sum(sent) == 1 and len(sent) > 5
    for name, column in hoc.price_book(book, chances=True, **how).items():
        np.testing.assert_array_equal(remote[name], column)


def test_a_small_book_keeps_every_worker_busy(client, tmp_path):
    path, before = write_book(tmp_path / "b.csv", range(120), "american"), finished(client)
    remote = hoc.price_book(path, client=client)
    assert all(count > before[worker] for worker, count in finished(client).items())
    np.testing.assert_allclose(remote["price"], hoc.price_book(path)["price"], rtol=0, atol=1e-12)


def test_a_task_may_outlast_many_looks_at_the_cluster(client, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_POLL", 0.001)
    path = write_book(tmp_path / "b.csv", range(4), "american")
    assert list(hoc.price_book(path, client=client, tol=1e-6)["status"]) == ["ok"] * 4


def test_another_version_is_named(client, monkeypatch):
    def pretend(version):
        import gpu_hoc

        gpu_hoc.__version__ = version

    client.run(pretend, "0.0.9")
    try:
        done = price(BOOK, "--scheduler", client.scheduler.address)
        assert (done.status, done.out) == (
            2,
            "",
        ) and f"has gpu-hoc 0.0.9, and this is version {hoc.__version__}" in done.err
        # As if the workers had joined after the first check.
        monkeypatch.setattr(client, "run", lambda *arguments, **options: {})
        with pytest.raises(hoc.BackendError, match=r"joined later has gpu-hoc 0\.0\.9"):
            hoc.price_book(BOOK, client=client)
    finally:
        monkeypatch.undo()
        client.run(pretend, hoc.__version__)


def test_another_failure_is_not_blamed_on_versions(client):
    def spoil(spoiled):
        from gpu_hoc.books import cluster
        from gpu_hoc.engine.runner import price_batch

        cluster.price_batch = (lambda *arguments: 1 / 0) if spoiled else price_batch

    client.run(spoil, True)
    try:
        done = price(BOOK, "--scheduler", client.scheduler.address)
    finally:
        client.run(spoil, False)
    assert done.status == 2 and "ZeroDivisionError" in done.err and "version" not in done.err


def test_a_killed_worker_loses_nothing(client, spawn, tmp_path):
    path = write_book(tmp_path / "b.csv", range(400), "american")
    worker, victim = min(client.run(os.getpid).items())
    before = finished(client)[worker]
    process = spawn("price", path, "--scheduler", client.scheduler.address)
    while finished(client)[worker] == before and process.poll() is None:
        time.sleep(0.01)
    assert process.poll() is None, "the book was priced before a worker could be killed"
    os.kill(victim, signal.SIGKILL)
    out = process.communicate(timeout=100)[0].decode()
    assert (process.returncode, out) == (0, price(path).out)


def test_a_report_survives_a_killed_worker(client, spawn, tmp_path):
    desk = ROOT / "examples/desk"
    (tmp_path / "b.csv").write_text(
        "kind,asset1,strike,maturity\n" + "".join(f"put,INDEX,{3000 + n},1\n" for n in range(24))
    )
    command = "risk", tmp_path / "b.csv", "--market", desk / "market-0301.csv", "--valuation-date", "2027-03-01"
    client.wait_for_workers(2)
    worker, victim = min(client.run(os.getpid).items())
    before, process = finished(client)[worker], spawn(*command, "--scheduler", client.scheduler.address)
    while finished(client)[worker] == before and process.poll() is None:
        time.sleep(0.01)
    assert process.poll() is None, "the report was done before a worker could be killed"
    os.kill(victim, signal.SIGKILL)
    assert (process.communicate(timeout=100)[0].decode(), process.returncode) == (gpu_hoc(*command).out, 0)


def test_a_products_rules_are_sent_once(client, monkeypatch):
    sent, submit = [], client.submit
    monkeypatch.setattr(client, "submit", lambda *parts, **how: sent.append(parts) or submit(*parts, **how))
    book = {
        "kind": ["mine"] * 12,
        "spot1": range(90, 102),
        "vol1": [0.2] * 12,
        "rate": [0] * 12,
        "initial1": [100] * 12,
    }
    rules = {"product": ["mine"], "action": ["pay"], "on": [1], "when": ["worst > 0.987654"], "amount": [1]}
    found = hoc.price_book(book, rules=rules, client=client)
    assert found["price"].tolist() == hoc.price_book(book, rules=rules)["price"].tolist() and len(sent) > 2
    assert sum(b"0.987654" in part for parts in sent for part in parts if isinstance(part, bytes)) == 1


def test_a_cluster_that_is_lost_or_empty_gets_a_message(spawn, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_PATIENCE", 0.2)
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as local:
        with Client(local, set_as_default=False) as client, pytest.raises(hoc.BackendError, match="no worker"):
            hoc.price_book(BOOK, client=client)
        local.scale(1)
        book = write_book(tmp_path / "b.csv", range(2000), "american")
        process = spawn("price", book, "--scheduler", local.scheduler_address)
        while not local.scheduler.tasks and process.poll() is None:
            time.sleep(0.01)
    err = process.communicate(timeout=100)[1].decode()
    assert process.returncode == 2 and "gpu-hoc: error: the Dask" in err


@pytest.mark.parametrize("address", ["http://127.0.0.1:{}", "tpc://127.0.0.1:{}", "tcp://127.0.0.1:port"])
def test_a_bad_address_gets_a_message(address):
    with socket.create_server(("127.0.0.1", 0)) as own:
        done = price(BOOK, "--scheduler", address.format(own.getsockname()[1]))
    assert (done.status, done.out) == (2, "") and "an address looks like tcp://" in done.err


def test_derived_curves_pasts_and_reports_reach_the_workers(client):
    book = {"kind": ["call", "forward"], "asset1": ["LYON"] * 2, "strike": [100] * 2, "maturity": [2] * 2}
    book |= {"currency": ["USD"] * 2, "issuer": ["Bank A", ""]}
    for call, column in ((hoc.price_book, "price"), (hoc.risk, "value")):
        remote, local = (call(book, market=ROOT / "tests/data/market-v2.csv", client=c)[column] for c in (client, None))
        assert np.isfinite(local).all() and np.array_equal(remote, local)
