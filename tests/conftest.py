import csv
import io
import os
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest

from commands import COMMAND
from gpu_hoc.api import pricing
from gpu_hoc.backends import host, tasks
from gpu_hoc.backends.cupy_backend import current_device
from gpu_hoc.backends.interface import NoDeviceError
from gpu_hoc.cli.main import main
from gpu_hoc.engine import choose_backend as choose
from gpu_hoc.engine import runner

ROOT = Path(__file__).parents[1]
# Hundreds of tests start the command, which would otherwise compile its modules each time.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


@pytest.fixture
def standin(monkeypatch):
    """A strict imitation of CuPy in place of the real one. Its kernels run in the CUDA emulator."""
    from emulation.standin import install

    choose.forget()
    monkeypatch.setattr(choose, "LEAST_FOR_A_GPU", 0)
    yield install(monkeypatch)
    choose.forget()


@pytest.fixture(
    params=["numpy", pytest.param("cupy", marks=pytest.mark.gpu), pytest.param("standin", marks=pytest.mark.kernels)]
)
def backend(request):
    """The name of each back end that can run here."""
    if request.param == "standin":
        request.getfixturevalue("standin")
        return "cupy"
    if request.param == "cupy":
        try:
            current_device()
        except NoDeviceError as error:
            pytest.skip(str(error))
    return request.param


@pytest.fixture
def general_engine(monkeypatch):
    """Takes Europeans away from the compiled path."""
    monkeypatch.setattr(pricing, "price_alone", lambda *arguments: None)
    monkeypatch.setattr(runner, "price_compiled", lambda *arguments: 0)


@pytest.fixture
def node_updates(monkeypatch):
    """Prices a contract on the CPU, and counts the work of its marches."""
    counts, run = [], host.run

    def counted(library, task, contracts, dimensions, stages, *rest):
        counts.append(len(contracts) * tasks.node_updates(dimensions, stages))
        return run(library, task, contracts, dimensions, stages, *rest)

    def count(terms, **settings):
        counts.clear()
        terms.price(backend="numpy", **settings)
        return sum(counts)

    monkeypatch.setattr(host, "run", counted)
    return count


@pytest.fixture
def command(capsys):
    """Runs gpu-hoc in this process."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err, rows=list(csv.DictReader(io.StringIO(out))))

    return run


@pytest.fixture
def spawn():
    """Starts gpu-hoc as a process of its own."""
    started = []

    def start(*arguments, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "env": os.environ} | options
        started.append(subprocess.Popen([COMMAND, *map(str, arguments)], **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture
def example():
    """The rows of the example book, header first."""
    with open(ROOT / "examples/book.csv", encoding="utf-8", newline="") as file:
        return list(csv.reader(file))
