"""Results on their way to the derivatives tree and the report."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bids_sparsefod.model.scan.space import SCANNER_SPACE, Space


@dataclass(frozen=True, eq=False)
class Maps:
    """Some of one method's images for one scan.

    Attributes
    ----------
    mask : (x, y, z) bool array
    affine : (4, 4) array
    images : dict
        From the ``param`` label to (n_voxels,) or (n_voxels, n_volumes) values inside the mask, in world axes.
    sidecars : dict
        From the ``param`` label to that image's own sidecar keys, such as ``OrientationEncoding`` and ``Units``.
    estimates : dict
        JSON values with CamelCase keys for every sidecar of the method: what it chose or found.
    space : Space
        The scan's, which the files keep.
    """

    mask: np.ndarray
    affine: np.ndarray
    images: dict[str, np.ndarray]
    sidecars: dict[str, dict[str, Any]] = field(default_factory=dict)
    estimates: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    space: Space = SCANNER_SPACE
