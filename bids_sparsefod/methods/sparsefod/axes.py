"""The axes on which the default method holds an FOD, and the signal that such an FOD gives."""

import numpy as np

from bids_sparsefod.model.fibres.response import WhiteMatter
from bids_sparsefod.model.harmonics import FOD_DEGREE, degree_gains, sh_basis, sh_degrees
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.sphere import even_axes

N_AXES = 96
AXES = even_axes(N_AXES)
DEGREES = sh_degrees(FOD_DEGREE)
BASIS = sh_basis(AXES, FOD_DEGREE)
TO_HARMONICS = np.linalg.pinv(BASIS)


def signal_atoms(bundle: WhiteMatter, acquisition: Acquisition) -> np.ndarray:
    """Return the (n_volumes, N_AXES) matrix from an FOD to the anisotropic part of its signal."""
    gains = degree_gains(bundle, acquisition.bvals)[:, DEGREES // 2] * (DEGREES > 0)
    return sh_basis(acquisition.directions, FOD_DEGREE) * gains @ TO_HARMONICS


def blur_matrix(sharpness: float) -> np.ndarray:
    """Return the (N_AXES, N_AXES) matrix that spreads each axis into a Watson lobe of the same mass."""
    lobes = np.exp(sharpness * ((AXES @ AXES.T) ** 2 - 1))
    lobes[lobes < np.finfo(np.float32).eps] = 0  # Products of such small numbers are subnormal, which is slow.
    return (lobes / lobes.sum(axis=1, keepdims=True)).astype(np.float32)
