"""Grids, records and pictures for the tests of reports, the group level and exports."""

import base64
import io

import numpy as np
from PIL import Image
from scipy.spatial.transform import Rotation

from bids_sparsefod.io.derivatives.records import Record, write_record

_TURN = Rotation.from_euler("xyz", [9, -7, 11], degrees=True).as_matrix()
GRID_STEPS = {
    "RAS": np.diag([2.0, 2, 2]),
    "LAS": np.diag([-2.0, 2, 2]),
    "LPS-anisotropic": np.diag([-1.6, -2, 2.6]),
    "PSL-oblique": _TURN @ np.array([[0, 0, -2.2], [-2, 0, 0], [0, 1.8, 0]]),
    "IRP-oblique": _TURN.T @ np.array([[0, 2.0, 0], [0, 0, -2], [-2, 0, 0]]),
}


def centred_affine(steps, shape):
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = steps, -steps @ (np.array(shape) - 1) / 2
    return affine


def decode(uri):
    """Return a data URI's picture as (height, width, 3) values between 0 and 1."""
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(uri.partition(",")[2]))).convert("RGB")) / 255


def make_sidecar(method="nnls", *, snr=20.0, axial=1.7e-3, response_voxels=300, b=2000, directions=30, **keys):
    return {
        "SoftwareVersion": "1.2.3",
        "Model": {"Name": method, "Parameters": {}},
        "Input": {"Shells": [{"BValue": b, "Directions": directions}], "UnweightedVolumes": 2, "Mask": "computed"},
        "Calibration": {
            "Response": {"Axial": axial, "Radial": 3e-4, "Grey": 8e-4, "Free": 3e-3},
            "ResponseVoxels": response_voxels,
            "NoiseSigma": 1000 / snr,
            "SNR": snr,
        },
        "Estimates": {"VoxelsNotConverged": 0},
        "Quality": {"MaskVolume": 1400.0, "NoFibreShare": 0.3, "CrossingShare": 0.25, "MedianResidual": 0.8 / snr},
        "Warnings": [],
        **keys,
    }


def add_record(output_dir, subject, method="nnls", *, entities="", status="finished", error=None, outputs=(), **keys):
    """Write the record of a run; ``keys`` go to :func:`make_sidecar`."""
    stem = f"sub-{subject}{entities}"
    sidecar = make_sidecar(method, **keys) if status == "finished" else {}
    record = Record(
        subject, stem, f"{stem}_dwi.nii.gz", method, status, error=error, outputs=dict(outputs), sidecar=sidecar
    )
    write_record(record, output_dir)
    return record
