"""A task that runs in several processes, on data too large to send to them."""

import multiprocessing
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

WORKERS = 2

_tasks: list[Callable[..., Any]] = []


@contextmanager
def forked(task: Callable[..., Any]) -> Iterator[Callable[[Iterable[tuple]], list]]:
    """Yield a function that calls ``task`` with each tuple of arguments, and returns the results in order."""
    _tasks.append(task)
    try:
        with threadpool_limits(1), multiprocessing.get_context("fork").Pool(WORKERS) as pool:
            yield lambda arguments: pool.starmap(_call, arguments, chunksize=1)
    finally:
        _tasks.pop()


def _call(*arguments: Any) -> Any:
    return _tasks[-1](*arguments)
