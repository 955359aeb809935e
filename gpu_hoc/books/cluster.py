"""Where the batches of a book are priced: here, or on the workers of a Dask cluster."""

import concurrent.futures
import io
import math
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from .. import __version__
from ..engine.batch import Batch
from ..engine.routes import COMPILED_EUROPEAN, choose_routes
from ..engine.runner import price_batch, sums_of_values
from ..engine.settings import Settings
from ..products.rules import Rule
from ..support.checks import Array
from ..support.errors import BackendError
from ..support.extras import require

Advance = Callable[[int], object]
Pending = Callable[[], dict[str, Array]]  # waits for the prices, and returns them

# In seconds: between looks at the cluster while a task runs, and how long it may be without a worker.
_POLL, _PATIENCE = 5, 120
# By (any but a plain European, three assets or more):
# the fewest rows that repay a task, and the most that keep one brief.
_TASK_ROWS = {(False, False): (256, 2048), (False, True): (8, 128), (True, False): (2, 128), (True, True): (1, 4)}
# Several tasks for each thread let quick workers make up for slow ones.
_TASKS_A_THREAD = 4


class Local:
    backlog = 0

    def __init__(self, settings: Settings, advance: Advance) -> None:
        self._settings, self.advance = settings, advance

    def submit(self, batch: Batch) -> Pending:
        return lambda: price_batch(batch, self._settings, self.advance).columns

    def submit_sums(self, variants: Sequence[Batch], tiny: Sequence[bool], weights: Array) -> Pending:
        return lambda: sums_of_values(variants, tiny, weights, self._settings)

    def cancel(self) -> None:
        """Local work stops by itself when its caller is interrupted."""


class Cluster:
    """A task carries its own contracts, so the scheduler can give it to another worker if one dies."""

    def __init__(self, client: Any, settings: Settings, advance: Advance, quotes: Sequence[Any] | None = None) -> None:
        """`quotes` is the table of a market file, which is sent once."""
        import asyncio  # it would add a tenth to every command's start

        # Dask runs as many tasks at once as a worker has threads.
        self._client, self._settings = client, replace(settings, threads=settings.threads or 1)
        self.advance, self._open = advance, set[Any]()
        self._rules: dict[tuple[Rule, ...], Any] = {}  # each product's, which are sent once
        self._version_here, self._price = _worker_functions()
        with _reporting_faults():
            try:
                client.wait_for_workers(1, timeout=_PATIENCE)
            except (TimeoutError, asyncio.TimeoutError):  # two classes before Python 3.11
                raise BackendError(f"the Dask cluster has had no worker for {_PATIENCE} s: start one") from None
            # A worker that dies just now is no fault.
            for worker, version in client.run(self._version_here, on_error="ignore").items():
                _check_version(worker, version)
            self._threads = max(sum(client.nthreads().values()), 1)
            self._quotes = client.submit(bytes, pickle.dumps(quotes), pure=False) if quotes else None
        self._sent = len(quotes or ())
        self.backlog = min(max(self._threads // 2, 2), 12)  # chunks of a book in flight

    def submit(self, batch: Batch) -> Pending:
        least, most = _TASK_ROWS[
            choose_routes(batch, self._settings)[0].route is not COMPILED_EUROPEAN, batch.assets >= 3
        ]
        size = min(max(math.ceil(len(batch) / (_TASKS_A_THREAD * self._threads)), least), most)
        # Only the curves that were derived since the table was sent go with the task.
        batch = _with_table(batch, list(batch.quoted.table[self._sent :]) if batch.quoted else ())
        parts = [batch.take(slice(first, first + size)) for first in range(0, len(batch), size)]
        futures = [self._submit(partial(price_on_worker, part, self._settings), self._quotes) for part in parts]

        def wait() -> dict[str, Array]:
            results = []
            for future, part in zip(futures, parts, strict=True):
                results.append(self._result(future))
                self.advance(len(part))
            return {name: np.concatenate([result[name] for result in results]) for name in results[0]}

        return wait

    def submit_sums(self, variants: Sequence[Batch], tiny: Sequence[bool], weights: Array) -> Pending:
        return partial(self._result, self._submit(partial(sums_of_values, variants, tiny, weights, self._settings)))

    def cancel(self) -> None:
        for future in filter(None, [*self._open, self._quotes, *self._rules.values()]):
            future.release()

    def _submit(self, task: Callable[..., Any], quotes: Any = None) -> Any:
        with _reporting_faults():
            packed = _WithoutRules(task)
            for rules in packed.rules.keys() - self._rules.keys():
                self._rules[rules] = self._client.submit(bytes, pickle.dumps(rules), pure=False)
            sent = [self._rules[rules] for rules in packed.rules]
            future = self._client.submit(self._price, __version__, packed.file.getvalue(), quotes, sent, pure=False)
        self._open.add(future)
        return future

    def _result(self, future: Any) -> dict[str, Array]:
        # Dask's wait() needs a default client, and a time-out on result() can strike in the middle of a transfer.
        done, idle = threading.Event(), 0
        with _reporting_faults():
            future.add_done_callback(lambda _: done.set())
            while not done.wait(_POLL):
                idle = 0 if self._client.nthreads() else idle + _POLL
                if idle >= _PATIENCE:
                    raise BackendError(f"the Dask cluster has had no worker for {_PATIENCE} s")
            version, columns = future.result()
        self._open.discard(future)
        _check_version("that joined later", version)
        return columns


class _WithoutRules(pickle.Pickler):
    """A task, in which a number stands for each product's rules."""

    def __init__(self, task: Callable[..., Any]) -> None:
        self.file, self.rules = io.BytesIO(), dict[tuple[Rule, ...], int]()
        super().__init__(self.file)
        self.dump(task)

    def persistent_id(self, item: Any) -> int | None:
        are_rules = type(item) is tuple and item and all(isinstance(each, Rule) for each in item)
        return self.rules.setdefault(item, len(self.rules)) if are_rules else None


class _WithRules(pickle.Unpickler):
    def __init__(self, task: bytes, rules: Sequence[bytes]) -> None:
        super().__init__(io.BytesIO(task))
        self._rules = rules

    def persistent_load(self, number: int) -> Any:
        return _unpickled(self._rules[number])


def run_on_worker(task: bytes, quotes: bytes | None, rules: Sequence[bytes]) -> dict[str, Array]:
    work = _WithRules(task, rules).load()
    return dict(work(quotes) if quotes else work())


def _with_table(batch: Batch, table: Sequence[Any]) -> Batch:
    return replace(batch, quoted=replace(batch.quoted, table=table)) if batch.quoted else batch


_unpickled = lru_cache(maxsize=64)(pickle.loads)


def price_on_worker(batch: Batch, settings: Settings, quotes: bytes | None = None) -> dict[str, Array]:
    """The worker chooses its own back end."""
    batch = _with_table(batch, [*_unpickled(quotes), *batch.quoted.table]) if quotes and batch.quoted else batch
    return Local(settings, lambda count: None).submit(batch)()


def _worker_functions() -> tuple[Callable[[], str | None], Callable[..., Any]]:
    """Nested functions travel as code, so these run where gpu-hoc is missing or is another version."""

    def installed_version() -> str | None:
        try:
            import gpu_hoc
        except ImportError:
            return None
        return gpu_hoc.__version__

    def price_rows(wanted: str, task: bytes, quotes: bytes | None, rules: list[bytes]) -> Any:
        if (version := installed_version()) != wanted:
            return version, None
        from gpu_hoc.books.cluster import run_on_worker

        return version, run_on_worker(task, quotes, rules)

    return installed_version, price_rows


def _check_version(worker: str, version: str | None) -> None:
    if version != __version__:
        found = f"gpu-hoc {version}" if version else "no gpu-hoc"
        raise BackendError(
            f"the Dask worker {worker} has {found}, and this is version {__version__}: install the same one everywhere"
        )


@contextmanager
def _reporting_faults() -> Iterator[None]:
    import asyncio

    from distributed import KilledWorker, client

    # Before distributed 2025.4 a closed client raises a plain Exception.
    closed = getattr(client, "ClosedClientError", OSError)
    try:
        yield
    except BackendError:
        raise
    except KilledWorker as error:
        raise BackendError(
            f"several Dask workers died on the same rows, perhaps for lack of memory: {error}"
        ) from error
    except (concurrent.futures.CancelledError, asyncio.CancelledError, closed, OSError) as error:
        raise BackendError(f"the Dask scheduler was lost, or the work was cancelled ({error!r})") from error
    except Exception as error:
        raise BackendError(f"the Dask cluster failed with {error!r}") from error


@contextmanager
def connect(address: str) -> Iterator[Any]:
    distributed = require("distributed", "dask", "--scheduler")
    try:
        # The client would find a fault in the address only in its own thread, and then fail to close.
        distributed.comm.resolve_address(address)
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except Exception as error:
        raise BackendError(
            f"cannot reach a Dask scheduler at {address}: {error}; an address looks like tcp://HOST:8786"
        ) from None
    with client:
        yield client
