"""Progress of long steps: a bar on a terminal, plain log lines elsewhere."""

import logging
import multiprocessing
import sys
import time
from typing import Any

logger = logging.getLogger(__name__)

_SECONDS_BEFORE_BAR = 1.0
_SECONDS_BETWEEN_LINES = 10.0


class Progress:
    """The ``progress`` callback of ``Compute``. Silent above level INFO."""

    def __init__(self, scan_name: str = "") -> None:
        self._prefix = f"{scan_name}: " if scan_name else ""
        self._last_line = time.monotonic()
        self._bar: Any = None

    def __call__(self, label: str, done: int, total: int) -> None:
        if not logger.isEnabledFor(logging.INFO):
            return
        # Bars of several workers would overwrite each other.
        if sys.stderr.isatty() and multiprocessing.parent_process() is None:
            self._draw(label, done, total)
        elif time.monotonic() - self._last_line >= _SECONDS_BETWEEN_LINES:
            self._last_line = time.monotonic()
            logger.info("%s%s, %d%%", self._prefix, label, 100 * done // max(total, 1))

    def _draw(self, label: str, done: int, total: int) -> None:
        from tqdm import tqdm

        if self._bar is not None and (self._bar.desc, self._bar.total) != (label, total):
            self._close()
        if self._bar is None:
            self._bar = tqdm(desc=label, total=total, leave=False, delay=_SECONDS_BEFORE_BAR, unit="")
        self._bar.update(done - self._bar.n)
        if done >= total:
            self._close()

    def _close(self) -> None:
        self._bar.close()
        self._bar = None
