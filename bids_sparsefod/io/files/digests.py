"""Digests that change whenever an input's content or a setting does, wherever the files are mounted."""

import hashlib
import json
from pathlib import Path
from typing import Any

from bids_sparsefod.errors import MissingInputError


def digest_file(path: Path | str) -> str:
    """Return the SHA-256 of a file's content. Sizes and dates would miss an edit that keeps them."""
    try:
        with Path(path).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise MissingInputError(f"Cannot read {path}: {error.strerror}. Check the path and its permissions.") from None


def digest_values(*values: Any) -> str:
    """Return the SHA-256 of JSON values, and of other objects by their ``repr``."""
    return hashlib.sha256(json.dumps(values, sort_keys=True, default=repr).encode()).hexdigest()
