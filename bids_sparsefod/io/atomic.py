"""Writing files so that a name holds either the whole content or nothing new."""

import contextlib
import json
import math
import os
import secrets
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bids_sparsefod.errors import CannotWriteError


@contextlib.contextmanager
def atomic_path(final: Path | str) -> Iterator[Path]:
    """Yield a temporary path that becomes ``final`` if the block succeeds, and is removed otherwise.

    The temporary file is hidden, so BIDS tools overlook one that a kill leaves behind. It keeps the extension, and its
    name is random because jobs on different machines may write the same file at once.
    """
    final = Path(final)
    temporary = final.with_name(f".partial-{secrets.token_hex(8)}{''.join(final.suffixes[-2:])}")
    try:
        final.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb") as file:
            os.fsync(file.fileno())  # A network file system may report a full disk only here.
        temporary.replace(final)
    except OSError as error:
        raise CannotWriteError(
            f"Cannot write {final}: {error.strerror or error}. Check the folder's permissions and free space."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_text(text: str, path: Path | str) -> Path:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n")
    return Path(path)


def write_json(value: Any, path: Path | str) -> Path:
    """Write JSON atomically. NumPy values and paths are converted, and NaN and infinity become null."""
    return write_text(json.dumps(_plain(value), indent=2, ensure_ascii=False) + "\n", path)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value
