"""An independent check of an alignment: a true one makes the mean of the volumes sharper.

Where large regions have one direction, as in a phantom, anisotropy can mimic motion so evenly that the standard error
does not show it. Undoing such motion smears the edges that the volumes had in common.
"""

import numpy as np

from bids_sparsefod.preparation.geometry.registration.pyramid import Level
from bids_sparsefod.preparation.geometry.registration.shell import Shell
from bids_sparsefod.preparation.geometry.streaming import evenly

_POINTS = 6000
_MOST_VOLUMES = 32


def sharpening(level: Level, shell: Shell, head: np.ndarray) -> float:
    """Return the power of the fine detail in a shell's mean after alignment, over that before.

    ``head`` is (n, 3) positions of the grid's voxels. They are jittered, so that interpolation blurs both means alike.
    """
    generator, chosen = np.random.default_rng(0), head[:: len(head) // _POINTS + 1]
    edges = level.affine[:3, :3].T
    centres = chosen + generator.uniform(-0.5, 0.5, chosen.shape) @ edges
    steps = edges[np.arange(len(centres)) % 3]
    points = np.concatenate([centres - steps, centres, centres + steps]).astype(np.float32)
    some = evenly(len(shell.volumes), _MOST_VOLUMES)
    curvatures = np.zeros((2, len(centres)))
    for volume, transform in zip(shell.volumes[some], shell.transforms[some], strict=True):
        values = np.stack([level.sample(level.images[volume], each, points) for each in (np.eye(4), transform)])
        own = [1, -2, 1] @ values.reshape(2, 3, -1)
        curvatures += np.where(np.isnan(own).any(axis=0), 0, own)
    before, after = np.square(curvatures).sum(axis=1)
    return float(after / before) if before else 0.0
