"""What the user sees: log lines on stderr, and one message and an exit code for each failure."""

import logging
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from bids_sparsefod.cli.failures import explain
from bids_sparsefod.cli.resources import keep_libraries_serial

logger = logging.getLogger("bids_sparsefod")

_SIGNAL_EXIT_BASE = 128  # as in the shell
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_received: list[int] = []  # stop signals; like signals themselves, this belongs to the process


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


@contextmanager
def _logging_for_command() -> Iterator[None]:
    """Start the log, and afterwards give a caller in Python its own logging back."""
    earlier = [(each, each.handlers[:], each.level) for each in (logger, logging.getLogger("nipype"))]
    start_logging(0)
    try:
        yield
    finally:
        for each, handlers, level in earlier:
            each.handlers[:] = handlers
            each.setLevel(level)


def run_command(program: str, command: Callable[[], int | None]) -> int:
    """Call ``command`` and return its exit code; whatever goes wrong becomes one message."""
    keep_libraries_serial()
    os.environ["NIPYPE_NO_ET"] = "1"
    with _logging_for_command(), stopping_on_signals():
        try:
            return command() or 0
        except SystemExit as leaving:  # --help and --version
            return int(leaving.code or 0)
        except KeyboardInterrupt:
            print(f"{program}: stopped. Finished results are kept; the same command carries on.", file=sys.stderr)
            return _SIGNAL_EXIT_BASE + (_received[0] if _received else signal.SIGINT)
        except Exception as error:
            logger.debug("%s", traceback.format_exc())
            failure = explain(error)
            print(f"{program}: error: {failure}", file=sys.stderr)
            return failure.exit_code
