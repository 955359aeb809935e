"""Runs the chunks of a batch on threads."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from queue import Empty, SimpleQueue
from threading import Lock
from typing import TypeVar

import numpy as np

from .solve import Engine

_BETWEEN_LOOKS = 0.2  # in seconds. On Windows, Ctrl-C does not end a wait
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def in_threads(
    work: Callable[[Item], Outcome], items: Sequence[Item], engine: Engine, threads: int
) -> Iterator[Outcome]:
    """Yields outcomes as they come. The calling thread only waits, so Ctrl-C reaches it at once.

    Once there are fewer items than threads, the kernels that are still at work may use the others.
    """
    pool = ThreadPoolExecutor(threads, thread_name_prefix="gpu-hoc")
    engine.budget.idle = spare = threads - len(items)
    try:
        futures = [pool.submit(_guarded, work, engine, item) for item in items]
        for done, future in enumerate(_as_they_end(futures), 1):
            engine.budget.idle = spare + done
            yield future.result()
    except BaseException:
        engine.budget.cancel()
        raise
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def one_at_a_time(function: Callable[[Item], Outcome]) -> Callable[[Item], Outcome]:
    """For threads to call."""
    lock = Lock()

    def call(item: Item) -> Outcome:
        with lock:
            return function(item)

    return call


def _as_they_end(futures: list[Future[Outcome]]) -> Iterator[Future[Outcome]]:
    ended = SimpleQueue[Future[Outcome]]()
    for future in futures:
        future.add_done_callback(ended.put)
    left = len(futures)
    while left:
        with suppress(Empty):
            yield ended.get(timeout=_BETWEEN_LOOKS)
            left -= 1


def _guarded(work: Callable[[Item], Outcome], engine: Engine, item: Item) -> Outcome:
    # Overflow and NaN end up in `converged`, where the caller is told of them.
    with engine.backend.activate(), np.errstate(all="ignore"):
        return work(item)
