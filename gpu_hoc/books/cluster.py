"""Where the batches of a book are priced: here, or on the workers of a Dask cluster."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ..batch import Batch
from ..checks import Array
from ..engine.runner import price_batch
from ..engine.settings import Settings
from ..errors import BackendError
from ..extras import require

Advance = Callable[[int], object]
Pending = Callable[[], dict[str, Array]]  # waits for the prices, and returns them


class Local:
    backlog = 0

    def __init__(self, settings: Settings, advance: Advance) -> None:
        self._settings, self._advance = settings, advance

    def submit(self, batch: Batch) -> Pending:
        return lambda: price_batch(batch, self._settings, self._settings.engine_for(batch.assets), self._advance)

    def cancel(self) -> None:
        """Local work stops by itself when its caller is interrupted."""


class Cluster:
    """A task carries its own contracts, so the scheduler can give it to another worker if one dies."""

    def __init__(self, client: Any, settings: Settings, advance: Advance) -> None:
        # Dask runs as many tasks at once as a worker has threads.
        self._client, self._settings = client, replace(settings, threads=settings.threads or 1)
        self._advance, self._open = advance, set[Any]()
        try:
            client.wait_for_workers(1, timeout=60)
        except TimeoutError:
            raise BackendError("the Dask cluster has had no worker for a minute: start one") from None
        self.backlog = min(max(sum(client.nthreads().values()) // 2, 2), 12)  # chunks of a book in flight

    def submit(self, batch: Batch) -> Pending:
        size = (2048, 128, 128, 4)[2 * (batch.exercise != "european") + (batch.assets == 3)]
        parts = [batch.take(slice(first, first + size)) for first in range(0, len(batch), size)]
        futures = [self._client.submit(price_on_worker, part, self._settings, pure=False) for part in parts]
        self._open.update(futures)

        def wait() -> dict[str, Array]:
            results = []
            for future, part in zip(futures, parts, strict=True):
                results.append(self._result(future))
                self._open.discard(future)
                self._advance(len(part))
            return {name: np.concatenate([result[name] for result in results]) for name in results[0]}

        return wait

    def cancel(self) -> None:
        for future in self._open:
            future.release()

    def _result(self, future: Any) -> dict[str, Array]:
        from distributed import wait

        idle = 0
        try:
            while not future.done():
                try:
                    wait(future, timeout=5)
                except TimeoutError:
                    idle = 0 if self._client.nthreads() else idle + 5
                    if idle >= 120:
                        raise BackendError("the Dask cluster has had no worker for two minutes") from None
            return future.result()
        except BackendError:
            raise
        except Exception as error:
            raise BackendError(
                f"the Dask cluster failed ({error!r}); every worker needs the same version of gpu-hoc"
            ) from error


def price_on_worker(batch: Batch, settings: Settings) -> dict[str, Array]:
    """The worker chooses its own back end."""
    return Local(settings, lambda count: None).submit(batch)()


@contextmanager
def connect(address: str) -> Iterator[Any]:
    distributed = require("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BackendError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client
