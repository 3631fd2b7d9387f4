"""Three planes that show a shell's misalignment, for the report."""

import numpy as np

from bids_sparsefod.preparation.geometry.estimates import Preview
from bids_sparsefod.preparation.geometry.interpolation import indices_of
from bids_sparsefod.preparation.geometry.registration.pyramid import Level
from bids_sparsefod.preparation.geometry.registration.shell import Shell
from bids_sparsefod.preparation.geometry.streaming import evenly

_MOST_VOLUMES = 32
_ASIDE = np.array([-5, 0, 4])  # voxels from the head's centre: past the midline's fluid, and through the ventricles


def previews(level: Level, shell: Shell, centre: np.ndarray) -> tuple[Preview, ...]:
    """Return an axial, a coronal and a sagittal plane near the head's (3,) centre."""
    sizes, some = np.linalg.norm(level.affine[:3, :3], axis=0), evenly(len(shell.volumes), _MOST_VOLUMES)
    shape = np.array(level.shape)
    middle = np.rint(level.to_indices[:3] @ np.r_[centre, 1] + _ASIDE).clip(shape // 4, 3 * shape // 4).astype(int)
    images, found = [level.images[volume] for volume in shell.volumes[some]], []
    for through in (2, 1, 0):
        plane = np.zeros(level.shape, bool)
        np.moveaxis(plane, through, 0)[middle[through]] = True
        points = level.positions(indices_of(plane))
        before = [level.sample(image, np.eye(4), points) for image in images]
        after = [level.sample(*each, points) for each in zip(images, shell.transforms[some], strict=True)]
        spread = np.nan_to_num(np.std([before, after], axis=1)).reshape(2, *np.delete(shape, through))
        found.append(Preview(spread, through, np.delete(sizes, through)))
    return tuple(found)
