"""Small scans and datasets on disk, written with nibabel and the BIDS rule alone, to test the readers against."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation

from bids_sparsefod.io.bids.discovery import loose_scan
from bids_sparsefod.io.dwi.checking import check_scan
from bids_sparsefod.io.dwi.scan_files import GradientSettings
from bids_sparsefod.model.sphere import even_axes
from bids_sparsefod.pipeline.steps import load_scan


def make_affine(sizes=(2, 2, 2), order=(0, 1, 2), degrees=(0, 0, 0)):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix() @ np.eye(3)[:, order] * sizes
    affine[:3, 3] = (-7, 11, 3)
    return affine


AFFINES = {
    "RAS": make_affine(),
    "LAS": make_affine((-2, 2, 2)),
    "LPS": make_affine((-2, -2, 2)),
    "sagittal": make_affine((-2, 2, -2), (1, 2, 0)),
    "coronal": make_affine((2, 2, 2), (0, 2, 1)),
    "oblique anisotropic": make_affine((1, 2, 4), degrees=(20, -15, 30)),
    "oblique mirrored": make_affine((1.5, -2, 3), (2, 0, 1), (-25, 10, 35)),
}


def tensor_signal(fibres, bvals, directions):
    """Return the attenuation, along a last axis, of one fibre along each of (..., 3) unit vectors."""
    return np.exp(-bvals * (0.3e-3 + 1.4e-3 * (fibres @ directions.T) ** 2))


@dataclass(frozen=True)
class Scan:
    """Whole-numbered data with their b-values and world directions."""

    data: np.ndarray
    bvals: np.ndarray
    directions: np.ndarray
    affine: np.ndarray

    @classmethod
    def random(cls, shape=(5, 4, 3), bvals=(0,) + (1000,) * 8, affine=AFFINES["oblique anisotropic"]):
        fibres = np.random.default_rng(0).normal(size=(*shape, 3))
        return cls.of_fibres(fibres / np.linalg.norm(fibres, axis=-1, keepdims=True), bvals, affine)

    @classmethod
    def of_bundles(cls, affine, shape=(22, 22, 22), count=80, spread=(1, 1, 1)):
        """Straight bundles in random directions; each voxel belongs to the nearest."""
        rng = np.random.default_rng(0)
        world = np.argwhere(np.ones(shape)) @ affine[:3, :3].T
        axes = rng.normal(size=(count, 3)) * spread
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        distances = np.linalg.norm(np.cross(world[:, None] - rng.choice(world, count), axes), axis=-1)
        return cls.of_fibres(axes[distances.argmin(axis=1)].reshape(*shape, 3), (0,) + (1000,) * 12, affine)

    @classmethod
    def of_fibres(cls, fibres, bvals, affine):
        bvals = np.array(bvals, float)
        directions = np.zeros((len(bvals), 3))
        directions[bvals > 0] = even_axes(np.count_nonzero(bvals))
        return cls(np.rint(200 * tensor_signal(fibres, bvals, directions)).astype("f4"), bvals, directions, affine)

    def but(self, **changes):
        return replace(self, **changes)

    def volumes(self, chosen):
        return Scan(self.data[..., chosen], self.bvals[chosen], self.directions[chosen], self.affine)

    def bvecs(self, convention="bids"):
        """Return the (3, n) content of a .bvec file."""
        if convention == "world":
            return self.directions.T.copy()
        linear = self.affine[:3, :3]
        vectors = np.linalg.solve(linear / np.linalg.norm(linear, axis=0), self.directions.T)
        if convention == "bids" and np.linalg.det(linear) > 0:
            vectors[0] *= -1
        return vectors

    def write(self, stem, convention="bids", sidecar=None, extension=".nii.gz"):
        """Write an image, .bval and .bvec whose names start with ``stem``, and return their paths."""
        Path(stem).parent.mkdir(parents=True, exist_ok=True)
        paths = [Path(f"{stem}{each}") for each in (extension, ".bval", ".bvec")]
        write_image(self.data, self.affine, paths[0])
        np.savetxt(paths[1], [self.bvals], "%g")
        np.savetxt(paths[2], self.bvecs(convention), "%.8f")
        if sidecar:
            Path(f"{stem}.json").write_text(json.dumps(sidecar))
        return paths

    def write_world_table(self, stem):
        np.savetxt(f"{stem}.b", np.column_stack([self.directions, self.bvals]), "%.8f", header="command_history")


def write_image(data, affine, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(data.astype("u1") if data.dtype == bool else data, affine).to_filename(path)
    return path


def write_description(root, **keys):
    root.mkdir(parents=True, exist_ok=True)
    (root / "dataset_description.json").write_text(json.dumps({"Name": "Test", "BIDSVersion": "1.10.0", **keys}))
    return root


def load(files, mask="none", **settings):
    """Load a discovered scan, or the three paths of a loose one."""
    files = loose_scan(*files) if isinstance(files, list | tuple) else files
    return load_scan(check_scan(files, GradientSettings(**settings), mask))


def warnings_of(loaded):
    """Return the warnings but for the one that every raw scan gets."""
    return [warning for warning in loaded.warnings if "preprocessed" not in warning]


def assert_same(loaded, scan, *, warning=None):
    """Assert that what was loaded is the whole of ``scan``, with one warning that holds some text or else with none."""
    found = loaded.scan
    np.testing.assert_allclose(found.signal, scan.data.reshape(-1, len(scan.bvals)), rtol=1e-6)
    np.testing.assert_allclose(found.acquisition.bvals, scan.bvals, rtol=1e-6)
    np.testing.assert_allclose(found.acquisition.directions, scan.directions, atol=1e-5)
    np.testing.assert_allclose(found.affine, scan.affine, atol=1e-5)
    assert len(warnings_of(loaded)) == (warning is not None), loaded.warnings
    assert all(warning in text for text in warnings_of(loaded))
