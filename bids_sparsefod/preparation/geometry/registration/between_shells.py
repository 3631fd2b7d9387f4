"""Aligning a shell's mean image to the b=0 image, whose contrast is quite different.

No one curve relates the two: fluid is bright in one and dark in the other, grey matter bright in both, and the coils
shade them. Within a small cube, though, mostly two tissues meet, and one image is a linear function of the other. So
the cubes' squared correlations are raised, on the images' fine detail. The brain's outline only starts the search.
Fluid lies outside it, so it is further out at b=0, which drags the result towards the side of the head that is in view.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bids_sparsefod.model.scan.sampling import off_grid
from bids_sparsefod.preparation.geometry.registration.pyramid import Level, decompressed
from bids_sparsefod.preparation.geometry.registration.tissue import grown, interior_of, tissue_of
from bids_sparsefod.preparation.geometry.rigid import rigid_jacobian, rigid_matrices, second_moments, step_metric
from bids_sparsefod.solvers.kernels.compute import Compute

_SIDE = 4  # voxels of a cube
_DEPTH = (None, 0, 1)  # voxels inside the outline, at each level
_FEWEST_IN_CUBE = 24  # voxels
_FEWEST_CUBES = 8
_STEPS = 30
_BOLDEST = 4.0  # times a Gauss-Newton step
_CONVERGED = 0.005  # of a level's unit
_LONGEST_STEP = 0.7  # of a level's unit
_DAMPING = 1e-3  # of the mean curvature
# A cube's weight is one over the share of its variance that the fit leaves. This is added to keep that finite.
_UNEXPLAINED = 0.2


@dataclass(frozen=True, eq=False)
class Match:
    """How one image lies on another.

    Attributes
    ----------
    transform : (4, 4) array
        Rigid, from positions in the shell's mean image to those in the b=0 image.
    likeness : float
        The mean squared correlation within the cubes.
    uncertainty : float
        The standard error of position, in mm.
    """

    transform: np.ndarray
    likeness: float = 0.0
    uncertainty: float = np.inf


def match_images(
    levels: tuple[Level, ...],
    means: Sequence[np.ndarray],
    b0s: Sequence[np.ndarray],
    start: np.ndarray,
    compute: Compute,
) -> Match:
    """Align two images, each given on every level. ``start`` is the transform if the head has not moved."""
    coarse, middle, fine = (partial(_Cubes.of, *each) for each in zip(levels, means, b0s, _DEPTH, strict=True))
    tasks: list[Callable[[], Any]] = [fine, lambda: _search(coarse(), middle(), start)]
    cubes, found = compute.run_all(tasks)
    if cubes is None:
        return Match(start)
    return cubes.descend(max((start, found), key=lambda transform: cubes.descend(transform, steps=1).likeness))


def _search(coarse: "_Cubes | None", middle: "_Cubes | None", start: np.ndarray) -> np.ndarray:
    """Return a rough transform: the better of those that are reached from the start, and from the outline's."""
    starts = [start] if coarse is None else [start, coarse.descend(start).transform]
    if middle is None:
        return starts[-1]
    return max(map(middle.descend, starts), key=lambda match: match.likeness).transform


def _detail(image: np.ndarray) -> np.ndarray:
    """Return an image less its blur. Slow changes, as from cortex to white matter, differ between the contrasts."""
    blurred = image.copy()
    for axis in range(3):
        planes = np.moveaxis(blurred, axis, 0)
        planes[1:-1] += (planes[2:] + planes[:-2] - 2 * planes[1:-1]) / 4
        planes[[0, -1]] = np.nan
    return image - blurred


@dataclass(frozen=True, eq=False)
class _Cubes:
    """Cubes of a shell's mean image: (n_cubes, n_voxels, ...) points, values, derivatives, and which are to count."""

    level: Level
    b0: np.ndarray
    points: np.ndarray
    values: np.ndarray
    jacobian: np.ndarray
    inside: np.ndarray
    metric: np.ndarray

    @classmethod
    def of(cls, level: Level, mean: np.ndarray, b0: np.ndarray, depth: int | None) -> "_Cubes | None":
        region = grown(tissue_of(mean), 1) if depth is None else interior_of(mean, depth)
        if depth is not None:
            mean, b0 = _detail(decompressed(mean)), _detail(decompressed(b0))
        region = np.pad(region & ~level.blank & ~np.isnan(mean), [(0, -size % _SIDE) for size in mean.shape])
        split = region.reshape([count for size in region.shape for count in (size // _SIDE, _SIDE)])
        cubes = split.transpose(0, 2, 4, 1, 3, 5).reshape(*split.shape[::2], -1)
        filled = cubes.sum(axis=-1) >= _FEWEST_IN_CUBE
        if np.count_nonzero(filled) < _FEWEST_CUBES:
            return None
        indices = _SIDE * np.argwhere(filled)[:, None] + np.indices((_SIDE,) * 3).reshape(3, -1).T
        points = level.positions(off_grid(indices))
        flat = points.reshape(-1, 3)
        values, slopes = level.sample(mean, np.eye(4), flat).reshape(indices.shape[:2]), level.slopes(mean, flat)
        jacobian = rigid_jacobian(points, slopes.reshape(points.shape))
        inside = cubes[filled] & ~np.isnan(values + jacobian[..., -1] + jacobian[..., -2])
        if not inside.any():
            return None
        values, jacobian = np.where(inside, values, 0), np.where(inside[..., None], jacobian, 0)
        return cls(level, b0, points, values, jacobian, inside, step_metric(second_moments(points[inside])))

    def descend(self, transform: np.ndarray, steps: int = _STEPS) -> Match:
        """Take Gauss-Newton steps until they are small."""
        unit, match, before, taken = self.level.unit, Match(transform), np.zeros(6), np.zeros(6)
        for _ in range(steps):
            likeness, curvature, descents = self._linearise(transform)
            if not np.trace(curvature) > 0:
                return Match(transform)
            influences = np.linalg.solve(curvature + _DAMPING * np.trace(curvature[:3, :3]) * self.metric, descents.T)
            step = influences.sum(axis=1)
            # Detail that the images do not share inflates the curvature. The last step shows by how much.
            expected, gained = taken @ self.metric @ taken, taken @ self.metric @ (before - step)
            before, step = step, step * (np.clip(expected / gained, 0.5, _BOLDEST) if gained > 0 else 1)
            length = np.sqrt(step @ self.metric @ step)
            taken = step * _LONGEST_STEP * unit / max(length, _LONGEST_STEP * unit)
            transform = transform @ rigid_matrices(taken)
            match = Match(transform, likeness, float(np.sqrt(np.sum(self.metric @ influences * influences))))
            if length < _CONVERGED * unit:
                break
        return match

    def _linearise(self, transform: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the likeness, the (6, 6) curvature, and each cube's (n_cubes, 6) descent."""
        b0 = self.level.sample(self.b0, transform, self.points.reshape(-1, 3)).reshape(self.values.shape)
        known = (self.inside & (b0 == b0)).astype(np.float32)
        counts = known.sum(axis=1)
        known *= (counts >= _FEWEST_IN_CUBE)[:, None]
        constant = known / np.sqrt(np.maximum(counts, 1))[:, None]

        def standardised(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            centred = known * values - constant * np.vecdot(constant, values)[:, None]
            norms = np.sqrt(np.vecdot(centred, centred))
            scales = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
            return centred * scales[:, None], scales

        (own, scales), (other, _) = standardised(self.values), standardised(np.where(known, b0, 0))
        correlations = np.vecdot(own, other)
        weights, gains = counts / (1 + _UNEXPLAINED - correlations**2), correlations * scales
        sums = np.stack([other - correlations[:, None] * own, constant, own], axis=1) @ self.jacobian
        factors = np.sqrt(weights) * gains
        rows = (self.jacobian * (known * factors[:, None])[..., None]).reshape(-1, 6)
        absorbed = (sums[:, 1:] * factors[:, None, None]).reshape(-1, 6)  # by each cube's own offset and gain
        curvature = (rows.T @ rows - absorbed.T @ absorbed).astype(float)
        return float(np.mean(correlations**2)), curvature, -(weights * gains)[:, None] * sums[:, 0]
