"""Give real scans and phantoms every wrong labelling of their gradient axes, and count those that the check finds.

python benchmarks/inputs.py DATA
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import print_table

from bids_sparsefod.io.bids.discovery import find_scans
from bids_sparsefod.io.dwi.checking import check_scan
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.frames import FIXES, bvec_frame, fix_matrix
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.pipeline.steps import load_scan
from bids_sparsefod.preparation.table.coherence import likely_fixes

DATASETS = ("brains", "multishell", "shortscan", "fibercup", "isbi2012")


def needing(fix: str, scan: MaskedScan) -> MaskedScan:
    """Return the scan with a table that ``fix`` would repair."""
    frame = bvec_frame(scan.affine)
    wrong = scan.acquisition.directions @ (frame @ fix_matrix(fix).T @ np.linalg.inv(frame)).T
    return replace(scan, acquisition=Acquisition(scan.acquisition.bvals, wrong))


def row(name: str, scan: MaskedScan) -> list[object]:
    frame = bvec_frame(scan.affine)
    answers = {fix: likely_fixes(needing(fix, scan), frame)[:1] for fix in FIXES if fix}
    noticed, named = sum(map(bool, answers.values())), sum(found == [fix] for fix, found in answers.items())
    return [name, f"{len(scan):,}", ", ".join(likely_fixes(scan, frame)) or "none", noticed, named]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    scans = (files for dataset in DATASETS for files in find_scans(data / dataset).scans)
    rows = (row(files.name, load_scan(check_scan(files)).scan) for files in scans)
    print_table("Of 23 faults", ["Scan", "Voxels", "False alarm", "Noticed", "Right fix named first"], rows)
