"""Threads and progress for loops over independent problems."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

Result = TypeVar("Result")


@dataclass(frozen=True)
class Compute:
    """How a computation may use the machine. Nothing here changes a result.

    ``progress`` is called with a step's label, the work done and the total.
    """

    threads: int = 1
    progress: Callable[[str, int, int], None] | None = None

    def report(self, label: str, done: int, total: int) -> None:
        if self.progress is not None:
            self.progress(label, done, total)

    def map_chunks(
        self, task: Callable[[int, int], Result], size: int, *, chunk: int = 1024, label: str | None = None
    ) -> list[Result]:
        """Return ``task(start, stop)`` for consecutive chunks of ``range(size)``, in order.

        The chunks do not depend on the thread count, so neither does a sum over them.
        """
        starts = range(0, size, chunk)
        stops = [min(start + chunk, size) for start in starts]
        pool = ThreadPoolExecutor(self.threads) if self.threads > 1 and len(stops) > 1 else None
        results = []
        try:
            for stop, result in zip(stops, (pool.map if pool else map)(task, starts, stops), strict=True):
                results.append(result)
                if label is not None:
                    self.report(label, stop, size)
        finally:
            if pool:
                pool.shutdown(cancel_futures=True)
        return results

    def run_all(self, tasks: Sequence[Callable[[], Result]]) -> list[Result]:
        """Return the results of independent tasks, in order. The longest should come first."""
        return self.map_chunks(lambda index, _: tasks[index](), len(tasks), chunk=1)


SERIAL = Compute()
