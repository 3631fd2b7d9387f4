"""Importing what later steps need while the first ones run.

Reading and masking a scan are mostly compiled code on one thread, and importing is Python, so each hides the other.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from importlib import import_module

_FIRST_STEPS = ("check", "mask", "load")  # They import nothing as they run.


@contextlib.contextmanager
def importing_early(modules: Sequence[str]) -> Iterator[Callable[[str], None]]:
    """Import some modules in a thread, and yield what to call with each step's name before it starts.

    A later step waits for the thread, since two threads that import one package can find it half made.
    """

    def import_all() -> None:
        with contextlib.suppress(Exception):  # The step that needs the module will report it.
            for name in modules:
                import_module(name)

    def before(step: str) -> None:
        if step not in _FIRST_STEPS:
            thread.join()

    thread = threading.Thread(target=import_all)
    thread.start()
    try:
        yield before
    finally:
        thread.join()
