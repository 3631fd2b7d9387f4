"""Where a head lies, how it is turned and how large it is: the affine from which the bends start."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.spatial.transform import Rotation

from bids_sparsefod.model.harmonics import sh_basis
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute
from bids_sparsefod.tracts.affine import affine_cost, minimise, pack, unpack
from bids_sparsefod.tracts.field import ShapeField

# Degrees about x, y and z. The fit finds its way from 20 degrees off or more, and heads are tipped more than turned.
_TURNS = [(x, 0, 0) for x in (0, -25, 25, -50, 50)] + [(0, -30, 0), (0, 30, 0), (0, 0, -30), (0, 0, 30)]
_SCALES = (0.62, 0.77, 0.95, 1.18)  # from a newborn under an adult's atlas, to a large head
_GUESSES_REFINED = 10
# In head radii
_GUESSING_BLUR, _REFINING_BLUR = 0.2, 0.09
_ROOM = 1.5  # round the head, which keeps the correlation from wrapping the atlas onto its other side
_ELSEWHERE = 0.3  # mean distance from which two poses are different answers


class Pose(NamedTuple):
    """The best affine's (12,) unknowns, and the match of the best one that lies elsewhere, as a share of its own."""

    unknowns: np.ndarray
    rival: float


def find_pose(field: ShapeField, points: np.ndarray, steps: np.ndarray, compute: Compute) -> Pose:
    """Fit an affine to the atlas's (n, 3) ``steps`` at centred ``points``, from each of the best guesses."""
    guesses = _guesses(field.blurred(_GUESSING_BLUR * field.radius), points, steps, compute)[:_GUESSES_REFINED]
    finer = field.blurred(_REFINING_BLUR * field.radius)

    def objective(unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        return affine_cost(finer, unknowns, points, steps, SERIAL)[:2]

    found = compute.map_chunks(lambda index, _: minimise(objective, guesses[index]), len(guesses), chunk=1)
    merits = np.array([-objective(each)[0] for each in found])
    best = merits.argmax()
    changes = (unpack(each - found[best], field.radius) for each in found)
    distances = np.array([np.linalg.norm(points @ matrix.T + shift, axis=1).mean() for matrix, shift in changes])
    rival = merits[distances > _ELSEWHERE * field.radius].max(initial=0)
    return Pose(found[best], float(rival / merits[best]) if rival else 0.0)


def _guesses(field: ShapeField, points: np.ndarray, steps: np.ndarray, compute: Compute) -> list[np.ndarray]:
    """Return the unknowns of the best shift for each of some turns and sizes, the best match first.

    Every shift is tried at once, by correlating the degree-2 parts of the field and of the atlas. Matching their
    centres would fail for a part of a head, or for an atlas of one hemisphere.
    """
    room = np.ceil(_ROOM * field.radius / field.spacing).astype(int)
    shape = tuple(fft.next_fast_len(int(size), real=True) for size in field.terms.shape[:3] + room)
    spectrum = fft.rfftn(field.degree_two(), shape, axes=(1, 2, 3))
    to_voxels = np.linalg.inv(field.affine[:3, :3])
    directions = steps / np.linalg.norm(steps, axis=1, keepdims=True)

    def best_shift(turn: np.ndarray, scale: float) -> tuple[float, np.ndarray]:
        voxels = np.rint(points @ (scale * to_voxels @ turn).T).astype(int)
        cells = np.ravel_multi_index(tuple(voxels.T), shape, mode="wrap")
        drawn = [np.bincount(cells, part, int(np.prod(shape))) for part in sh_basis(directions @ turn.T, 2).T[1:]]
        atlas = fft.rfftn(np.reshape(drawn, (-1, *shape)).astype(np.float32), axes=(1, 2, 3))
        correlation = fft.irfftn((spectrum * atlas.conj()).sum(axis=0), shape)
        peak = np.array(np.unravel_index(correlation.argmax(), shape))
        peak = np.where(peak < np.subtract(shape, room // 2), peak, peak - shape)
        return correlation.max(), pack(scale * turn, field.affine[:3, :3] @ peak + field.affine[:3, 3], field.radius)

    starts = list(product(Rotation.from_rotvec(_TURNS, degrees=True).as_matrix(), _SCALES))
    found = compute.map_chunks(lambda index, _: best_shift(*starts[index]), len(starts), chunk=1)
    return [unknowns for _, unknowns in sorted(found, key=lambda each: -each[0])]
