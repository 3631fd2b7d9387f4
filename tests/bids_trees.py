"""Small BIDS datasets, and what is found in them."""

import numpy as np
from scan_files import AFFINES, Scan, write_image

from bids_sparsefod.io.bids.discovery import find_scans

SCAN = Scan.random(affine=AFFINES["LPS"])


def place(root, name, folder="dwi"):
    """Return where a file whose name starts with its subject and session belongs."""
    return root.joinpath(*(piece for piece in name.split("_") if piece.startswith(("sub-", "ses-"))), folder, name)


def add(root, name, scan=SCAN, **options):
    return scan.write(place(root, f"{name}_dwi"), **options)


def add_image(root, name, folder="dwi"):
    return str(write_image(np.ones(SCAN.data.shape[:3], bool), SCAN.affine, place(root, f"{name}.nii.gz", folder)))


def names(root, **options):
    return [scan.name for scan in find_scans(root, **options).scans]


def only(root, **options):
    (scan,) = find_scans(root, **options).scans
    return scan
