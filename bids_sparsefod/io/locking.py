"""Taking turns with other jobs that write to the same output folder."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock

from bids_sparsefod.errors import CannotWriteError


@contextlib.contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Hold the lock file ``path``, waiting for any process that has it. A killed process lets go by itself."""
    with contextlib.ExitStack() as stack:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(path))
        except OSError as error:
            raise CannotWriteError(
                f"Cannot lock {path}: {error.strerror or error}. Check the folder's permissions and free space."
            ) from error
        yield
