"""Phantoms for training: with sharp bundles, or with bundles that fan as a brain's do."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import eval_legendre

from bids_sparsefod.evaluation.phantom import Phantom, make_phantom
from bids_sparsefod.model.harmonics import FOD_DEGREE, sh_basis, sh_degrees

FANNED_SHARE, FAN_DEGREES = 0.25, (10, 24)  # A brain's best bundles are at about 20 degrees.
FAN_NODES = 5


def random_phantom(rng: np.random.Generator) -> tuple[Phantom, np.ndarray]:
    """Return a phantom, and the (n_voxels, 45) FODs that a fit should find in it."""
    affine = np.diag([2.0, 2.0, rng.choice([2.0, 2.0, 2.0, 3.0, 5.0]), 1.0])
    affine[:3, :3] = Rotation.random(random_state=rng).as_matrix() @ affine[:3, :3]
    phantom = make_phantom(
        rng.choice(["mixed", "mixed", "mixed", "crossing", "thin", "kissing"]),
        (*[rng.choice([18, 24])] * 2, 7),
        seed=rng.integers(1000, 2**31),  # The benchmarks' phantoms have lower seeds.
        affine=affine,
        crossing_angle=rng.uniform(28, 90),
        axial=rng.uniform(1.3e-3, 1.9e-3),
        radial=rng.uniform(0.15e-3, 0.45e-3),
        dispersion=rng.uniform(0, 14),
    )
    if rng.random() >= FANNED_SHARE:
        return phantom, true_harmonics(phantom)
    degrees = rng.uniform(*FAN_DEGREES)
    phantom = fanned(phantom, degrees, rng)
    return phantom, without_mean_fan(true_harmonics(phantom), degrees)


def fanned(phantom: Phantom, degrees: float, rng: np.random.Generator) -> Phantom:
    """Spread each bundle in a plane of its own, with that standard deviation. The true peaks are the fans' middles."""
    bundles = []
    for bundle in phantom.bundles:
        across = np.cross(bundle.axes, rng.normal(size=3))
        across /= np.linalg.norm(across, axis=1, keepdims=True)
        for angle, share in zip(*_fan(degrees), strict=True):
            axes = np.cos(angle) * bundle.axes + np.sin(angle) * across
            bundles.append(replace(bundle, axes=axes, fractions=share * bundle.fractions))
    return replace(phantom, bundles=tuple(bundles))


def without_mean_fan(harmonics: np.ndarray, degrees: float) -> np.ndarray:
    """Deconvolve FODs by the fan's average about its axis, which a response measured in such bundles already holds.

    With the whole fan as their target, the networks would learn to blur every bundle twice.
    """
    angles, shares = _fan(degrees)
    return harmonics / (eval_legendre(sh_degrees(FOD_DEGREE)[:, None], np.cos(angles)) @ shares)


def _fan(degrees: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a few angles in radians, and their shares, that stand for a normal distribution."""
    nodes, shares = np.polynomial.hermite_e.hermegauss(FAN_NODES)
    return np.radians(degrees) * nodes, shares / shares.sum()


def true_harmonics(phantom: Phantom) -> np.ndarray:
    """Return the (n_voxels, 45) FODs, with no taper, that integrate to the fibres' share of the b=0 signal."""
    harmonics = np.zeros((len(phantom.s0), len(sh_degrees(FOD_DEGREE))))
    for bundle in phantom.bundles:
        harmonics[bundle.rows] += bundle.fractions[:, None] * sh_basis(bundle.axes, FOD_DEGREE)
    return harmonics
