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

_LONGEST_NAME = 220  # bytes, which leaves room for the rest within the usual 255


@contextlib.contextmanager
def atomic_path(final: Path | str, *, extension: str = "") -> Iterator[Path]:
    """Yield a temporary path that becomes ``final`` if the block succeeds, and is removed otherwise.

    The temporary file is ``.<name>.<random>.partial``, so no tool takes one that a kill leaves behind for a result, and
    jobs on different machines may write the same file at once. ``extension`` is added for writers that insist on one.
    """
    final = Path(final)
    name = os.fsencode(final.name)[:_LONGEST_NAME].decode(errors="ignore")
    temporary = final.with_name(f".{name}.{secrets.token_hex(8)}.partial{extension}")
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
