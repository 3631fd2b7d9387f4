"""What the benchmarks share."""

import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from bids_sparsefod.io.bids.discovery import loose_scan
from bids_sparsefod.io.dwi.checking import check_scan
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.pipeline.steps import load_scan

sys.path.append(str(Path(__file__).parents[1]))  # for the imitations of preprocessing in training/


def read_scan(dwi: Path, mask: Path | str = "auto") -> MaskedScan:
    """Load a scan whose .bval and .bvec lie beside it, as the app does."""
    stem = str(dwi).partition(".nii")[0]
    return load_scan(check_scan(loose_scan(dwi, f"{stem}.bval", f"{stem}.bvec"), mask=str(mask))).scan


def seconds(task: Callable[[], object]) -> float:
    start = time.perf_counter()
    task()
    return time.perf_counter() - start


def print_table(title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, a row at a time."""
    print(f"\n{title}\n")
    for part in ([header, ["---"] * len(header)], rows):
        for row in part:
            print("|", " | ".join(map(str, row)), "|", flush=True)
