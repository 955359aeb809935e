"""A progress bar on standard error, for work that takes over a second."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(show: bool, total: int | None, unit: str = "prices") -> Iterator[Callable[[int], object]]:
    """Yields a function that takes the number of items just finished."""
    if not show:
        yield lambda count: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=f" {unit}", delay=1, leave=False) as bar:
        yield bar.update
