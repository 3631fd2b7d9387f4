"""Taking turns with other jobs that write to the same output folder."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from bids_sparsefod.errors import CannotWriteError

logger = logging.getLogger(__name__)

_SECONDS_BEFORE_NOTICE = 2.0


@contextlib.contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Hold the lock file ``path``, waiting for any process that has it. A killed process lets go by itself."""
    with contextlib.ExitStack() as stack:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            lock = FileLock(path)
            try:
                stack.enter_context(lock.acquire(timeout=_SECONDS_BEFORE_NOTICE))
            except Timeout:
                logger.info("Waiting for another job, which holds %s", path)
                stack.enter_context(lock)
        except OSError as error:
            raise CannotWriteError(
                f"Cannot lock {path}: {error.strerror or error}. Check the folder's permissions and free space."
            ) from error
        yield
