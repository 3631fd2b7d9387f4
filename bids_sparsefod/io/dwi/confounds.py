"""How much a preprocessed scan's head moved, which only the table that its pipeline wrote can tell."""

import contextlib
import math
from pathlib import Path
from typing import Any

from bids_sparsefod.errors import SparseFODError
from bids_sparsefod.io.files.tables import read_table


def displacement_before_correction(path: str | None) -> dict[str, Any]:
    """Return the sidecar's keys for the framewise displacement in a table of confounds, in mm; None if it has none."""
    values = []
    with contextlib.suppress(SparseFODError):
        for row in read_table(path) if path else ():
            with contextlib.suppress(KeyError, TypeError, ValueError):  # The first volume has n/a.
                values.append(float(row["framewise_displacement"]))
    values = [value for value in values if 0 <= value < math.inf]
    return {
        "MeanFramewiseDisplacement": round(sum(values) / len(values), 3) if values else None,
        "MaxFramewiseDisplacement": round(max(values), 3) if values else None,
        "FramewiseDisplacementFrom": Path(path).name if path and values else None,
    }
