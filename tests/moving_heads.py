"""A head that is a formula, so that it can be scanned in any position without interpolating anything."""

import json
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scan_files import write_description, write_image
from scipy.spatial.transform import Rotation
from scipy.special import expit

from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.io.dwi.gradients import write_gradients
from bids_sparsefod.model.scan.acquisition import Acquisition

SHAPE, VOXEL = (40, 46, 36), 3.5
AFFINE = np.array([[VOXEL, 0, 0, -60], [0, VOXEL, 0, -95], [0, 0, VOXEL, -40], [0, 0, 0, 1]])
RADII = np.array([58, 68, 52])
SIGMA = 20.0
SHADING_MM = 200  # over which the coils' gain rises e-fold


def waves(points, seed, length):
    """Return a random field of unit variance, whose waves are about ``length`` mm long."""
    generator = np.random.default_rng(seed)
    vectors = Rotation.random(8, rng=generator).apply([1, 0, 0]) * 2 * np.pi / length
    return np.sin((points @ vectors.T + generator.uniform(0, 7, 8)).astype("f4")).sum(axis=-1) / 2


def signal(points, bval, direction):
    """Return folds of fluid, grey and white matter, inside a layer of fluid that only b=0 shows, and a scalp."""
    depth, folds = (1 - np.linalg.norm(points / RADII, axis=-1)) * RADII.mean(), waves(points, 0, 22)
    tissue = expit(depth - 3) * expit(4 * (1.1 - folds))
    fluid, white = expit(depth) - tissue, tissue * expit(-4 * folds) * expit(depth - 8)
    fibres = np.stack([waves(points, seed, 45) for seed in (1, 2, 3)], axis=-1)
    along = (fibres @ direction) ** 2 / np.vecdot(fibres, fibres)
    parts = [(white, 0.35e-3 + 1.2e-3 * along), (1.3 * (tissue - white), 0.8e-3), (2.8 * fluid, 3e-3)]
    parts.append((0.3 * np.exp(-(((depth + 8) / 3) ** 2)), 1.5e-3))
    return 600 * sum(amount * np.exp(-bval * diffusivity) for amount, diffusivity in parts)


@dataclass(frozen=True, eq=False)
class Head:
    """A scan, with the head's true (n, 6) translations and rotation vectors about the middle of the grid."""

    data: np.ndarray
    acquisition: Acquisition
    walk: np.ndarray
    affine: np.ndarray

    def changed(self, where, factor):
        data = self.data.copy()
        data[where] *= factor
        return replace(self, data=data)

    def stored(self, order, signs):
        """Return the same scan with its axes in another order, and some of them reversed."""
        affine = self.affine[:, [*order, 3]]
        data = self.data.transpose(*order, 3)[:: signs[0], :: signs[1], :: signs[2]]
        affine[:, 3] += affine[:, :3] @ ((np.array(data.shape[:3]) - 1) * (np.array(signs) < 0))
        return replace(self, data=data, affine=affine * [*signs, 1])


def scan_head(acquisition, walk, eddy=0.0, axis=1):
    """``eddy`` is the shear or stretch along ``axis`` under the strongest gradient."""
    voxels = (np.moveaxis(np.indices(SHAPE), 0, -1) - (np.array(SHAPE) - 1) / 2) * VOXEL
    volumes = []
    for bval, direction, pose in zip(acquisition.bvals, acquisition.directions, walk, strict=True):
        distortion = np.eye(3) + np.outer(np.eye(3)[axis], eddy * direction * np.sqrt(bval / acquisition.bvals.max()))
        turn = Rotation.from_rotvec(pose[3:]).as_matrix()
        points = (voxels @ np.linalg.inv(distortion).T - pose[:3]) @ turn
        volumes.append(signal(points, bval, direction @ turn) / np.linalg.det(distortion))
    clean = np.stack(volumes, axis=-1) * np.exp(voxels[..., 1:2] / SHADING_MM)
    real, imaginary = np.random.default_rng(0).normal(0, SIGMA, (2, *clean.shape))
    return Head(np.hypot(clean + real, imaginary).astype("f4"), acquisition, walk, AFFINE)


def random_walk(n_volumes, mm, seed=0):
    """Return a drift of about ``mm`` millimetres and as many degrees."""
    walk = np.cumsum(np.random.default_rng(seed).normal(size=(n_volumes, 6)), axis=0)
    walk -= walk[0]
    return walk * mm / np.sqrt(3 * np.mean(walk**2)) * np.repeat([1, np.pi / 180], 3)


@cache
def still_head():
    return scan_head(even_scheme(12, 1000.0), np.zeros((13, 6)))


@cache
def moving_head():
    return scan_head(even_scheme(12, 1000.0), random_walk(13, 3), eddy=0.03)


def write_head(root, subject, head, entities="", volumes=slice(None), **sidecar):
    stem = write_description(root) / f"sub-{subject}/dwi/sub-{subject}{entities}_dwi"
    paths = [stem.with_suffix(extension) for extension in (".nii.gz", ".bval", ".bvec")]
    write_image(head.data[..., volumes], head.affine, paths[0])
    write_gradients(head.acquisition.select(volumes), head.affine, *paths[1:])
    stem.with_suffix(".json").write_text(json.dumps(sidecar))
    return paths
