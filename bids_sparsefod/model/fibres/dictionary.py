"""The atoms whose sums explain a voxel's signal."""

from dataclasses import dataclass

import numpy as np

from bids_sparsefod.model.fibres.response import Response
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.sphere import even_axes

N_AXES = 200


@dataclass(frozen=True, eq=False)
class Dictionary:
    """One fibre atom per axis, then the grey-matter-like atom, then the free-water atom.

    Attributes
    ----------
    axes : (n_axes, 3) array
        Unit vectors in world axes.
    atoms : (n_volumes, n_axes + 2) float64 array
        Attenuations S / S0; the unweighted rows hold ones.
    """

    axes: np.ndarray
    atoms: np.ndarray


def build_dictionary(acquisition: Acquisition, response: Response, n_axes: int = N_AXES) -> Dictionary:
    """Turn the response towards ``n_axes`` evenly spread axes."""
    axes = even_axes(n_axes).copy()
    return Dictionary(
        axes, np.hstack([response.fibre_signal(acquisition, axes), response.isotropic_signal(acquisition)])
    )
