"""What belongs to a whole process, the command's or a worker's: its log, its imports and the signals that stop it."""

import logging
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bids_sparsefod._lazy import defer_import

logger = logging.getLogger("bids_sparsefod")

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_received: list[int] = []


class _Lines(logging.Formatter):
    """The time, the level unless it is routine, and the message: no colours and no cursor movements."""

    def format(self, record: logging.LogRecord) -> str:
        level = f"{record.levelname}: " if record.levelno > logging.INFO else ""
        return f"{self.formatTime(record, '%H:%M:%S')} {level}{super().format(record)}"


def start_logging(verbosity: int) -> None:
    """Send our log to stderr. One ``-v`` adds each step and tracebacks, and two add Nipype's own log."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Lines())
    logger.handlers[:] = [handler]
    logger.setLevel(logging.DEBUG if verbosity else logging.INFO)
    # Nipype resets its loggers' levels, and logs to stdout unless it finds a handler, so the limit is the handler's.
    nipype_handler = logging.StreamHandler(sys.stderr)
    nipype_handler.setFormatter(_Lines())
    nipype_handler.setLevel(logging.INFO if verbosity > 1 else logging.CRITICAL + 1)
    logging.getLogger("nipype").handlers[:] = [nipype_handler]


def skip_needless_imports() -> None:
    """Call before SciPy is imported. It takes every name of NumPy, which loads two large tools that nothing uses."""
    for name in ("numpy.f2py", "numpy.testing"):
        defer_import(name)


def counted(count: int, noun: str) -> str:
    """Return, for example, "1 scan" or "2 scans"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _stop(number: int, frame: Any) -> None:
    _received.append(number)
    raise KeyboardInterrupt


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Make SIGTERM, which Slurm and Docker send, unwind the block as Ctrl-C does."""
    _received.clear()
    on_main_thread = threading.current_thread() is threading.main_thread()
    earlier = {number: signal.signal(number, _stop) for number in _STOP_SIGNALS if on_main_thread}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def raise_if_stopped() -> None:
    """Raise again an interrupt that Nipype took for the failure of a node."""
    if _received:
        raise KeyboardInterrupt


def stop_signal() -> int:
    """Return the signal that interrupted this process."""
    return _received[0] if _received else signal.SIGINT
