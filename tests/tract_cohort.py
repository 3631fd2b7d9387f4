"""A small brain of curved bundles: its atlas, heads of any pose with known losses, and a study of two groups."""

from dataclasses import dataclass, field
from functools import cache, cached_property

import nibabel as nib
import numpy as np
from scan_files import Scan, tensor_signal, write_description, write_image
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.model.harmonics import lobe_taper, sh_basis
from bids_sparsefod.tracts.bundle import make_bundle

SICK, THIN = "AF_L", "AC"
LOSS = 0.3  # of the patients' fibres in SICK
ATLAS_ORIGIN = np.array([30.0, -50.0, 20.0])
VOXEL, SEMI_AXES = 2.5, np.array([32.0, 38.0, 28.0])  # mm

# Points that each bundle passes through, and its radius, in mm. Those with a side are given for the right.
_COURSES = {
    "AF_": ([(19, 22, 4), (19, 6, 12), (20, -12, 8), (23, -12, -4), (22, 2, -11)], 3.5),
    "CST_": ([(4, -6, -22), (7, -3, -8), (11, 0, 6), (13, -3, 20)], 3.5),
    "OR_": ([(9, 18, -10), (13, 4, -14), (15, -14, -12), (9, -29, -3)], 3.0),
    "CC": ([(-12, 18, 17), (-7, 14, 8), (0, 12, 5), (7, 14, 8), (12, 18, 17)], 3.5),
    "CG": ([(0, 29, -2), (0, 20, 14), (0, -4, 19), (0, -24, 10)], 3.0),
    THIN: ([(-9, 6, -6), (0, 8, -5), (9, 6, -6)], 0.2),
}
_S0, _GREY_S0, _FLUID_S0, _SNR = 1000, 1250, 2500, 40
_GREY_DIFFUSIVITY, _FLUID_DIFFUSIVITY = 0.85e-3, 3e-3


@cache
def bundles():
    """Return each bundle's (n_streamlines, n_points, 3) lines about the origin. Half of them run backwards."""
    rng, found = np.random.default_rng(0), {}
    for name, (knots, radius) in _COURSES.items():
        core = CubicSpline(np.linspace(0, 1, len(knots)), knots)(np.linspace(0, 1, 30))
        offsets = rng.normal(size=(60, 1, 3))
        lines = core + radius * offsets / np.linalg.norm(offsets, axis=-1, keepdims=True)
        lines[::2] = lines[::2, ::-1]
        found |= {f"{name}L": lines * [-1, 1, 1], f"{name}R": lines} if name.endswith("_") else {name: lines}
    return dict(sorted(found.items()))


def atlas_bundles(matrix=None, offset=0.0):
    """Return the atlas as the fit takes it, with no files."""
    moved = {name: (lines if matrix is None else lines @ matrix.T) + offset for name, lines in bundles().items()}
    return [make_bundle(name, each.reshape(-1, 3), np.full(len(each), each.shape[1])) for name, each in moved.items()]


def save_streamlines(lines, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.streamlines.save(nib.streamlines.Tractogram(list(lines), affine_to_rasmm=np.eye(4)), path)
    return path


def write_atlas(folder, matrix=None):
    """Write the bundles as .tck files, far from any head's origin."""
    for name, lines in bundles().items():
        save_streamlines((lines if matrix is None else lines @ matrix.T) + ATLAS_ORIGIN, folder / f"{name}.tck")
    return folder


@dataclass(frozen=True)
class Head:
    """The brain, bent by its ``seed``, scaled and turned. ``losses`` are the shares of fibres that bundles lack.

    ``hole`` is the centre of a ball of 6 mm radius with no fibres at all.
    """

    seed: int = 0
    degrees: tuple = (0, 0, 0)
    scale: float = 1.0
    losses: dict = field(default_factory=dict)
    hole: tuple | None = None

    def move(self, points):
        """Return where (..., 3) points of ``bundles`` lie in this head."""
        rng = np.random.default_rng(self.seed)
        bent = points + np.sin(points @ rng.normal(size=(3, 4)) / 18 + rng.uniform(0, 7, 4)) @ rng.normal(
            0, 0.6, (4, 3)
        )
        return self.scale * bent @ self._turn.T

    @cached_property
    def _turn(self):
        return Rotation.from_rotvec(self.degrees, degrees=True).as_matrix()

    @cached_property
    def affine(self):
        reach = np.linalg.norm(self._turn * SEMI_AXES, axis=1) + 2 * VOXEL
        return nib.affines.from_matvec(self.scale * VOXEL * np.eye(3), -self.scale * VOXEL * np.ceil(reach / VOXEL))

    @cached_property
    def _depth(self):
        """(x, y, z): 0 in the middle of the brain and 1 on its surface."""
        shape = np.rint(1 - 2 * self.affine[:3, 3] / self.affine[0, 0]).astype(int)
        world = nib.affines.apply_affine(self.affine, np.moveaxis(np.indices(shape), 0, -1))
        return np.linalg.norm(world @ self._turn / self.scale / SEMI_AXES, axis=-1)

    @property
    def mask(self):
        return self._depth < 1

    @cached_property
    def fibres(self):
        """The (n_voxels, n_bundles) shares and (n_voxels, n_bundles, 3) axes of the bundles, inside the mask."""
        world, shares, axes = nib.affines.apply_affine(self.affine, np.argwhere(self.mask)), [], []
        for lines in map(self.move, bundles().values()):
            distances, nearest = KDTree(lines.reshape(-1, 3)).query(world, distance_upper_bound=3 * self.scale)
            steps = np.gradient(lines, axis=1).reshape(-1, 3)[np.where(distances < np.inf, nearest, 0)]
            shares.append(np.clip(2 - distances / self.scale / 1.5, 0, 1))
            axes.append(steps / np.linalg.norm(steps, axis=1, keepdims=True))
        shares = np.transpose(shares) / np.maximum(np.sum(shares, axis=0), 1)[:, None]
        shares *= [1 - self.losses.get(name, 0) for name in bundles()]
        if self.hole:
            shares[np.linalg.norm(world - self.move(np.array(self.hole)), axis=1) < 6 * self.scale] = 0
        return shares, np.stack(axes, axis=1)

    @cached_property
    def harmonics(self):
        """The true (n_voxels, 45) FODs."""
        shares, axes = self.fibres
        lobes = sh_basis(axes.reshape(-1, 3), 8).reshape(*shares.shape, -1) * lobe_taper()
        return np.einsum("vb,vbc->vc", shares, lobes).astype(np.float32)

    def write_map(self, values, path):
        """Write (n_voxels, ...) values as an image."""
        volume = np.zeros(self.mask.shape + values.shape[1:], np.float32)
        volume[self.mask] = values
        return write_image(volume, self.affine, path)

    def scan(self):
        """Return 15 directions at b=1000, with grey matter between the bundles and a rim of fluid."""
        table, (shares, axes) = even_scheme(15, 1000.0), self.fibres
        rest = 1 - shares.sum(axis=1, keepdims=True)
        fluid = rest * (self._depth[self.mask, None] > 0.95)
        clean = np.zeros((*self.mask.shape, len(table)))
        clean[self.mask] = (
            _S0 * np.einsum("vb,vbq->vq", shares, tensor_signal(axes, table.bvals, table.directions))
            + _GREY_S0 * (rest - fluid) * np.exp(-table.bvals * _GREY_DIFFUSIVITY)
            + _FLUID_S0 * fluid * np.exp(-table.bvals * _FLUID_DIFFUSIVITY)
        )
        real, imaginary = np.random.default_rng(self.seed).normal(0, _S0 / _SNR, (2, *clean.shape))
        return Scan(np.hypot(clean + real, imaginary).astype(np.float32), table.bvals, table.directions, self.affine)


def write_cohort(folder, n_each=3):
    """Write a BIDS dataset of controls and then patients, with their ``group`` and ``age``. Return the heads."""
    write_description(folder)
    heads, rows = {}, ["participant_id\tgroup\tage"]
    for seed, group in enumerate(["control"] * n_each + ["patient"] * n_each, start=1):
        rng, label = np.random.default_rng(seed), f"{seed:02}"
        losses = {SICK: LOSS} if group == "patient" else {}
        heads[label] = Head(seed, tuple(rng.normal(0, 4, 3)), rng.uniform(0.95, 1.05), losses)
        heads[label].scan().write(folder / f"sub-{label}/dwi/sub-{label}_dwi")
        rows.append(f"sub-{label}\t{group}\t{rng.integers(20, 70)}")
    (folder / "participants.tsv").write_text("\n".join(rows) + "\n")
    return heads
