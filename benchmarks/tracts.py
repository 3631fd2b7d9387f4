"""Judge the named tracts on real heads: how well two scans of one head agree, and what the step costs beside the fit.

python benchmarks/tracts.py DATA [--atlas DIR]
"""

import argparse
import contextlib
import io
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
from common import print_table, read_scan
from real_brains import fit

from bids_sparsefod.cli.app import main
from bids_sparsefod.interfaces.tracts import MeasureTracts
from bids_sparsefod.io.files.tables import MISSING, read_table
from bids_sparsefod.io.tracts.atlas import read_atlas

RESCANS = {
    "prisma": ("brains/sub-prisma/dwi/sub-prisma_dwi", "pairs/prisma_again_dwi"),
    "galan": tuple(f"brains/sub-galan/dwi/sub-galan_acq-{name}_dwi" for name in ("straight", "oblique")),
}
LABELS = ("first", "second")
LARGE_BUNDLES = 20


def run_app(*words: object) -> float:
    """Run the app in this process, and return its CPU seconds."""
    start = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        code = main([*map(str, words), "--nprocs", "1", "--no-report"])
    if code:
        raise SystemExit(f"bids-sparsefod {' '.join(map(str, words))} ended with {code}.")
    return time.process_time() - start


def large_bundles(atlas: Path) -> list[str]:
    """Return those that pass through most cubes of 2 mm."""
    cubes = {each.name: len(np.unique(each.lines.reshape(-1, 3) // 2, axis=0)) for each in read_atlas(atlas).bundles}
    return sorted(cubes, key=cubes.__getitem__)[-LARGE_BUNDLES:]


def measure(output: Path, label: str, atlas: Path) -> tuple[dict[str, dict[str, str]], float]:
    """Return the rows of the bundles that have numbers, and the step's CPU seconds."""
    stem = f"{output}/sub-{label}/dwi/sub-{label}"
    files = {f"{name}_file": f"{stem}_model-sparsefod_param-{name}_dwimap.nii.gz" for name in ("fod", "fa", "md")}
    start = time.process_time()
    step = MeasureTracts(atlas=atlas, mask_file=f"{stem}_desc-brain_mask.nii.gz", report_dir=output, **files)
    rows = read_table(step.run(cwd=output).outputs.tracts_file)
    return {row["tract"]: row for row in rows if row["density"] != MISSING}, time.process_time() - start


def compare(data: Path, name: str, atlas: Path, folder: Path) -> list[object]:
    dataset, own, shared = folder / "in", folder / "own", folder / "shared"
    for label, stem in zip(LABELS, RESCANS[name], strict=True):
        (dataset / f"sub-{label}/dwi").mkdir(parents=True)
        for extension in (".nii.gz", ".bval", ".bvec"):
            shutil.copyfile(data / f"{stem}{extension}", dataset / f"sub-{label}/dwi/sub-{label}_dwi{extension}")
    shutil.copy(data / "brains/dataset_description.json", dataset)
    run_app(dataset, own, "participant")
    run_app(dataset, own, "group")
    whole = run_app(dataset, shared, "participant", "--response", own / "group_response.json", "--export", "tensor") / 2
    measure(shared, LABELS[0], atlas)  # loads the kernels, as the first run did for the fit
    (first, one), (second, other) = (measure(shared, label, atlas) for label in LABELS)

    scan, start = read_scan(dataset / "sub-first/dwi/sub-first_dwi.nii.gz"), time.process_time()
    fit(scan)
    alone = time.process_time() - start

    def difference(column: str, names: set[str]) -> str:
        a, b = (np.array([float(rows[name][column]) for name in sorted(names)]) for rows in (first, second))
        return f"{np.median(200 * np.abs(a - b) / (a + b)):.1f}%"

    both, step = first.keys() & second.keys(), (one + other) / 2
    cells = [
        f"{len(names)}: {difference('density', names)}, {difference('fa', names)}"
        for names in (both.intersection(large_bundles(atlas)), both)
    ]
    return [name, *cells, f"{step:.1f} s", f"{step / alone:.2f}", f"{step / whole:.2f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--atlas", type=Path, help="default: DATA/hcp842")
    flags = parser.parse_args()
    data, atlas = flags.data.resolve(), (flags.atlas or flags.data / "hcp842").resolve()
    with tempfile.TemporaryDirectory() as scratch:
        header = [
            "Head",
            "Large bundles: density, FA",
            "All bundles",
            "CPU of the tracts",
            "Over the fit",
            "Over a run",
        ]
        rows = (compare(data, name, atlas, Path(scratch, name)) for name in RESCANS)
        print_table("Median difference between two scans with one response", header, rows)
