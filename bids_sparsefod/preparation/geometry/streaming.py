"""Getting through a long scan quickly: by threads that work while the next volumes are read, or by a sample."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from bids_sparsefod.solvers.kernels.compute import Compute, Result


def stream(tasks: Iterable[Callable[[], Result]], compute: Compute) -> Iterator[Result]:
    """Yield the tasks' results in order. Unlike ``Compute.run_all``, this holds only a few tasks at a time."""
    if compute.threads == 1:
        yield from (task() for task in tasks)
        return
    pending: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(compute.threads) as pool:
        for task in tasks:
            pending.append(pool.submit(task))
            if len(pending) > compute.threads:
                yield pending.popleft().result()
        yield from (each.result() for each in pending)


def evenly(count: int, most: int) -> np.ndarray:
    """Return the indices of at most ``most`` of ``count`` things, evenly spaced."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
