"""Worker processes that never outlive the command, and never leave it waiting."""

import gc
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

from bids_sparsefod.engine.process import start_logging, stopping_on_signals


@contextmanager
def worker_pool(size: int, verbosity: int) -> Iterator[ProcessPoolExecutor]:
    """Yield a pool whose workers are ended, not waited for, if the block is left by an exception."""
    # Forked workers share the imports that were already paid for. Only Linux forks safely.
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(size, context, initializer=_start_worker, initargs=(verbosity,))
    gc.freeze()  # Spares the imported objects every later collection, and MultiProc collects at each poll.
    try:
        yield pool
    except BaseException:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
        gc.unfreeze()


def _start_worker(verbosity: int) -> None:
    start_logging(verbosity)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too, which ends its workers.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def run_tidily(task: Callable[..., Any], *arguments: Any) -> Any:
    """Call ``task`` in a worker. A stop signal lets it remove its temporary files, and then ends the worker."""
    try:
        with stopping_on_signals():
            return task(*arguments)
    except KeyboardInterrupt:
        os._exit(1)
