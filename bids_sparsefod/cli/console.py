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

from bids_sparsefod.cli.resources import keep_libraries_serial
from bids_sparsefod.errors import SparseFODError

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


def _stop(number: int, frame: Any) -> None:
    _received.append(number)
    raise KeyboardInterrupt


def stop_on_signals() -> dict[signal.Signals, Any]:
    """Make SIGTERM, which Slurm and Docker send, unwind like Ctrl-C. Return the earlier handlers."""
    _received.clear()
    if threading.current_thread() is not threading.main_thread():
        return {}
    return {number: signal.signal(number, _stop) for number in _STOP_SIGNALS}


def raise_if_stopped() -> None:
    """Raise again an interrupt that Nipype took for the failure of a node."""
    if _received:
        raise KeyboardInterrupt


@contextmanager
def _command_state() -> Iterator[None]:
    """Set the process up for a command, and leave a caller in Python its logging and signal handlers."""
    keep_libraries_serial()
    os.environ["NIPYPE_NO_ET"] = "1"
    loggers = [(each, each.handlers[:], each.level) for each in (logger, logging.getLogger("nipype"))]
    handlers = stop_on_signals()
    start_logging(0)
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for each, log_handlers, level in loggers:
            each.handlers[:] = log_handlers
            each.setLevel(level)


def run_command(program: str, command: Callable[[], int | None]) -> int:
    """Call ``command`` and return its exit code; whatever goes wrong becomes one message."""
    with _command_state():
        try:
            return command() or 0
        except SystemExit as leaving:  # --help and --version
            return int(leaving.code or 0)
        except KeyboardInterrupt:
            print(f"{program}: stopped. Finished results are kept; the same command carries on.", file=sys.stderr)
            return _SIGNAL_EXIT_BASE + (_received[0] if _received else signal.SIGINT)
        except Exception as error:
            from bids_sparsefod.cli.failures import explain

            logger.debug("%s", traceback.format_exc())
            failure = error if isinstance(error, SparseFODError) else explain(error)
            print(f"{program}: error: {failure}", file=sys.stderr)
            return failure.exit_code
