"""Fitting an atlas to an FOD, with no template image and no tracking.

The fit maximises the mean match between the atlas's segments and the FOD's shape (``field.py``), less the cost of
stretching and bending the atlas. It goes from an affine on a blurred field to smooth bends on a sharp one.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft

from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute
from bids_sparsefod.tracts.affine import N_UNKNOWNS, affine_cost, minimise, unpack
from bids_sparsefod.tracts.bundle import Bundle, segments
from bids_sparsefod.tracts.field import ShapeField
from bids_sparsefod.tracts.pose import find_pose
from bids_sparsefod.tracts.warp import Lattice, Warp

_POSE_SEGMENTS, _BENDING_SEGMENTS = 2000, 24_000
_MOST_STREAMLINES = 5000  # from which the segments are drawn
_MOST_NODES = 40  # along the atlas, which only one that is far too large for the head would exceed
_CROWDING_CELL = 0.1  # of the atlas's radius
# In head radii
_BLURS = (0.09, 0.05)
_NODE_SPACING = 0.25
_BEND_REACH = 0.5  # Shorter waves cost steeply more, so that a bundle cannot bend round a lesion.

_STIFFNESS = 0.05  # Looser bends follow anatomy a little better, but differ more between scans of one head.
_MATCH_CURVATURE = 3.0  # roughly, by a shift in head radii. It scales the unknowns, and so changes only the speed.


class Placement(NamedTuple):
    """Where an atlas lies, and the evidence that it belongs there.

    Attributes
    ----------
    match : float
        The mean match of the FOD to the atlas's direction, within the scan: 1 in single fibres, and 0 by chance.
    rival : float
        How well the atlas fits somewhere else, as a share of how well it fits here, before any bending.
    span : float
        The atlas's radius over the head's.
    """

    warp: Warp
    match: float
    rival: float
    span: float


def place_atlas(bundles: Sequence[Bundle], field: ShapeField, compute: Compute = SERIAL) -> Placement:
    """Lay the bundles along the field's fibres."""
    points, steps = _even_sample(bundles)
    centre = points.mean(axis=0)
    pose = find_pose(field, points[:_POSE_SEGMENTS] - centre, steps[:_POSE_SEGMENTS], compute)

    bending = _Bending(points, steps, field.radius)
    unknowns = np.r_[pose.unknowns, np.zeros(bending.n_waves)]
    for blur in _BLURS:
        unknowns = minimise(partial(bending.cost, field.blurred(blur * field.radius), compute), unknowns)
    matrix, shift = unpack(unknowns, field.radius)
    warp = Warp(matrix, shift - matrix @ centre, bending.lattice, bending.bends(unknowns))

    moved, moved_steps = segments(warp.move(np.stack([points - steps / 2, points + steps / 2], axis=1)))
    scanned = field.contains(moved)
    match = field.match(moved, moved_steps, compute)[0] @ scanned / max(scanned.sum(), 1)
    return Placement(warp, float(match), pose.rival, _radius(moved) / field.radius)


def _radius(points: np.ndarray) -> float:
    """Return the standard deviation of (n, 3) points along their longest axis."""
    return float(np.sqrt(np.linalg.eigvalsh(np.cov(points.T))[-1]))


def _even_sample(bundles: Sequence[Bundle]) -> tuple[np.ndarray, np.ndarray]:
    """Draw the (n, 3) middles and steps of segments, in random order. Every scan of a study gets the same ones.

    A place counts as the square root of the streamlines in it, so that neither cores nor strays outvote the rest.
    """
    lines = np.concatenate([bundle.lines for bundle in bundles])
    points, steps = segments(lines[:: -(-len(lines) // _MOST_STREAMLINES)])
    lengths = np.linalg.norm(steps, axis=1).astype(float)
    cells = ((points - points.min(axis=0)) / (_CROWDING_CELL * _radius(points))).astype(np.int64)
    cell_of = np.unique(cells @ [2**40, 2**20, 1], return_inverse=True)[1]
    weights = lengths / np.sqrt(np.maximum(np.bincount(cell_of, lengths), 1e-12))[cell_of]
    chosen = np.random.default_rng(0).choice(len(points), _BENDING_SEGMENTS, p=weights / weights.sum())
    return points[chosen].astype(float), steps[chosen].astype(float)


class _Bending:
    """The cost of an affine and of bends. After the affine's, the unknowns are the heights of cosine waves.

    The waves have the prior of a smooth Gaussian random field, with a Matern spectrum.
    """

    def __init__(self, points: np.ndarray, steps: np.ndarray, radius: float) -> None:
        spacing = max(_NODE_SPACING, np.ptp(points, axis=0).max() / radius / _MOST_NODES)
        self.lattice = lattice = Lattice.around(points, spacing * radius, _BEND_REACH * radius)
        self._points, self._steps = points - points.mean(axis=0), steps
        self._at_points = lattice.interpolator(points)
        self._along_steps = lattice.interpolator(points + steps / 2) - lattice.interpolator(points - steps / 2)

        wavenumbers = np.meshgrid(*(np.pi * np.arange(n) / (n * spacing) for n in lattice.shape), indexing="ij")
        variances = (1 + np.square(wavenumbers).sum(axis=0) * _BEND_REACH**2) ** -3
        stiffness = _STIFFNESS * variances.mean() / variances[..., None]
        self._gains = radius / np.sqrt(stiffness + _MATCH_CURVATURE / variances.size)
        self._wave_costs = np.repeat(stiffness * (self._gains / radius) ** 2, 3)
        self.n_waves = len(self._wave_costs)

    def bends(self, unknowns: np.ndarray) -> np.ndarray:
        """Return the (n_nodes, 3) displacements in mm."""
        heights = self._gains * unknowns[N_UNKNOWNS:].reshape(*self.lattice.shape, 3)
        return fft.idctn(heights, axes=(0, 1, 2), norm="ortho").reshape(-1, 3)

    def cost(self, field: ShapeField, compute: Compute, unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the cost and its gradient."""
        bends, waves = self.bends(unknowns), unknowns[N_UNKNOWNS:]
        points, steps = self._points + self._at_points @ bends, self._steps + self._along_steps @ bends
        cost = affine_cost(field, unknowns, points, steps, compute)
        by_bend = self._at_points.T @ cost.by_point + self._along_steps.T @ cost.by_step
        by_wave = self._gains * fft.dctn(by_bend.reshape(*self.lattice.shape, 3), axes=(0, 1, 2), norm="ortho")
        gradient = np.r_[cost.by_unknown, by_wave.ravel() + self._wave_costs * waves]
        return cost.value + self._wave_costs @ waves**2 / 2, gradient
