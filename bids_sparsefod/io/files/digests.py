"""Digests that change whenever an input's content or a setting does, wherever the files are mounted."""

import hashlib
import json
from pathlib import Path
from typing import Any

from bids_sparsefod.errors import MissingInputError
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

_BLOCK = 2**22  # bytes


def digest_file(path: Path | str, compute: Compute = SERIAL) -> str:
    """Return a digest of a file's content. Sizes and dates would miss an edit that keeps them.

    It is the SHA-256 of a small file, and of a large one that of its blocks' digests, which threads can share.
    """

    def digest_block(start: int, stop: int) -> bytes:
        with Path(path).open("rb") as file:
            file.seek(start)
            return hashlib.sha256(file.read(stop - start)).digest()

    try:
        size = Path(path).stat().st_size
        first, *others = compute.map_chunks(digest_block, max(size, 1), chunk=_BLOCK)
        return hashlib.sha256(b"".join([first, *others])).hexdigest() if others else first.hex()
    except OSError as error:
        raise MissingInputError(f"Cannot read {path}: {error.strerror}. Check the path and its permissions.") from None


def digest_values(*values: Any) -> str:
    """Return the SHA-256 of JSON values, and of other objects by their ``repr``."""
    return hashlib.sha256(json.dumps(values, sort_keys=True, default=repr).encode()).hexdigest()
