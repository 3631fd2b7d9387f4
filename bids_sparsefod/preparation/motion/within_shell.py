"""Aligning the volumes of one shell to each other.

At a point of the head, the volumes differ from their mean by anisotropy, by noise, and by their displacements times the
gradient of the mean image. Anisotropy lies mostly in the five harmonics of degree 2. So the differences are split into
that part and the rest, and in each part a point counts inversely to the variance that it shows there. Edges between
isotropic tissues then settle the motion that a tensor could mimic, and all edges settle the rest.
"""

from dataclasses import dataclass, replace

import numpy as np

from bids_sparsefod.preparation.motion.interpolation import indices_of
from bids_sparsefod.preparation.motion.pyramid import Level
from bids_sparsefod.preparation.motion.rigid import (
    displacement,
    rigid_jacobian,
    rigid_matrices,
    second_moments,
    step_metric,
)
from bids_sparsefod.preparation.motion.tissue import grown, tissue_of
from bids_sparsefod.solvers.kernels.compute import Compute

_POINTS = (2000, 5000, 16000)  # at each level
_ROUNDS = (3, 2, 3)  # times that a level may make its mean image anew
_STEPS = 6  # in each round, at most
_CONVERGED = 0.01  # of a level's unit
_SHARP = 0.25  # of a level's unit: a round that moves no volume further has not blurred its mean image
_CLEAR = 2.0  # standard errors
_CANDIDATES = 4  # for each point, at most
_FEWEST_POINTS = 100
_MOST_IN_MEAN = 32  # volumes
_QUIET = 30  # The percentile of the points' variances that stands for noise.
_FLOOR = 2.0
_DAMPING = 1e-4  # of the mean curvature; keeps a direction that nothing settles from running away
_LONGEST_STEP = 1.5  # of a level's unit
_BLOCK = 8  # units; errors are taken as independent between cubes of this size
_UNLIKE = 0.5  # of the typical correlation with the mean image
_BAD_FIT = 1.5  # times the median
_BY_SLICES = 0.7  # What gains leave of a misfit that is due to dim slices, at most.
_GLANCE = 8  # every so many points
_CHUNK = 100_000  # values
_FEWEST_KNOWN = 0.2  # of the points


@dataclass(frozen=True, eq=False)
class Shell:
    """Volumes of like contrast, and where the head is in each.

    Attributes
    ----------
    volumes : (n,) int array
    gradients : (n, 3) array
        In the scanner's axes, with a length that follows their strength.
    poses : (n, 4, 4) array
        Rigid transforms from the shell's mean position to each volume's.
    phase : (3,) array, optional
        The unit vector along which eddy currents displace the image.
    currents : (3, 3) array
        Takes a gradient to the derivative of that displacement by position.
    likeness : (n,) array
        The correlation of each aligned volume with their mean.
    uncertainty : float
        The standard error of a typical volume's position, in mm.
    means : tuple of (x, y, z) arrays
        The mean image at each level.
    sharpening : float
        By how much aligning the volumes raised the fine detail of their mean, once that has been checked.
    """

    volumes: np.ndarray
    gradients: np.ndarray
    poses: np.ndarray
    phase: np.ndarray | None
    currents: np.ndarray
    likeness: np.ndarray
    uncertainty: float = np.inf
    means: tuple[np.ndarray, ...] = ()
    sharpening: float = 1.0

    @classmethod
    def at_rest(cls, volumes: np.ndarray, gradients: np.ndarray) -> "Shell":
        poses = np.tile(np.eye(4), (len(volumes), 1, 1))
        return cls(volumes, gradients, poses, None, np.zeros((3, 3)), np.ones(len(volumes)))

    def distortions(self, gradients: np.ndarray) -> np.ndarray:
        """Return the (n, 4, 4) shear and stretch that (n, 3) gradients cause."""
        matrices = np.tile(np.eye(4), (len(gradients), 1, 1))
        if self.phase is not None:
            matrices[:, :3, :3] += self.phase[:, None] * (gradients @ self.currents)[:, None]
        return matrices

    @property
    def transforms(self) -> np.ndarray:
        return self.distortions(self.gradients) @ self.poses

    def select(self, kept: np.ndarray) -> "Shell":
        return replace(
            self, **{name: getattr(self, name)[kept] for name in ("volumes", "gradients", "poses", "likeness")}
        )

    def mean(self, level: Level, compute: Compute) -> np.ndarray:
        """Return the mean image of enough of the aligned volumes."""
        some = np.linspace(0, len(self.volumes) - 1, min(len(self.volumes), _MOST_IN_MEAN)).round().astype(int)
        return level.mean(self.volumes[some], self.transforms[some], compute)


def align_shell(shell: Shell, levels: tuple[Level, ...], axes: np.ndarray, compute: Compute) -> Shell:
    """Return a shell with its poses and currents fitted, less the volumes that resemble no other.

    ``axes`` are the (k, 3) candidates for the phase-encoding axis. With none, the currents stay as they are.
    """
    for depth, (level, n_points, n_rounds) in enumerate(zip(levels, _POINTS, _ROUNDS, strict=True)):
        for _ in range(n_rounds):
            shell = replace(shell, means=(*shell.means[:depth], shell.mean(level, compute)))
            if len(shell.volumes) < 2 or (edges := _Edges.of(level, shell.means[-1], n_points)) is None:
                break
            start, shell = shell, _descend(shell, edges, axes if depth else axes[:0], depth, compute)
            moved = displacement(shell.transforms - start.transforms, edges.moments)
            if not depth:  # So much blur mixes tracts with the outline: it serves only to catch what is far off.
                moved *= moved > _CLEAR * shell.uncertainty
                shell = replace(shell, poses=np.where(moved[:, None, None] > 0, shell.poses, start.poses))
            if depth and not (alike := shell.likeness >= _UNLIKE * np.median(shell.likeness)).all():
                shell = shell.select(alike)
            elif moved.max() < max(_SHARP * level.unit, _CLEAR * shell.uncertainty):
                break
    return shell if len(shell.volumes) > 1 else replace(shell, uncertainty=0.0)


@dataclass(frozen=True, eq=False)
class _Edges:
    """The (n, 3) points at which volumes are compared, and the mean image's (n,) values and (n, 3) gradient there."""

    level: Level
    points: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    moments: np.ndarray

    @classmethod
    def of(cls, level: Level, mean: np.ndarray, count: int) -> "_Edges | None":
        """Choose the steepest points of the head, off the grid: on it, interpolation would favour whole voxels."""
        indices = indices_of(grown(tissue_of(mean), 1) & ~level.blank)
        indices = indices[:: len(indices) // (_CANDIDATES * count) + 1]
        points = level.positions(indices + np.random.default_rng(0).random(indices.shape, np.float32) - 0.5)
        slopes = level.slopes(mean, points)
        steepness = np.einsum("pi,pi->p", slopes, slopes)
        usable = np.flatnonzero(steepness > 0)
        if len(usable) < _FEWEST_POINTS:
            return None
        steep = usable[steepness[usable] >= np.median(steepness[usable])]
        chosen = steep[np.linspace(0, len(steep) - 1, min(count, len(steep))).astype(int)]
        points = points[chosen]
        return cls(level, points, level.sample(mean, np.eye(4), points), slopes[chosen], second_moments(points))

    def sample(self, shell: Shell, compute: Compute) -> np.ndarray:
        """Return the (n_volumes, n_points) values, each volume scaled to the mean image; NaN where unknown."""
        transforms, signal = shell.transforms, np.empty((len(shell.volumes), len(self.points)), np.float32)

        def fill(start: int, stop: int) -> None:
            rows = signal[start:stop]
            for row, volume, transform in zip(rows, shell.volumes[start:stop], transforms[start:stop], strict=True):
                row[:] = self.level.sample(self.level.images[volume], transform, self.points)
            found, expected = np.fmax(rows, 0).sum(axis=1), (rows == rows) @ self.values
            rows *= (expected / np.where(found > 0, found, np.nan))[:, None]

        compute.map_chunks(fill, len(signal), chunk=max(_CHUNK // len(self.points), 1))
        return signal

    def undim(self, signal: np.ndarray, shell: Shell) -> None:
        """Give each slice its own gain, in place, in the volumes that fit badly: many of theirs may be dim."""
        misfits = np.nan_to_num(np.abs(signal[:, ::_GLANCE] - self.values[::_GLANCE])).mean(axis=1)
        for volume in np.flatnonzero(misfits > _BAD_FIT * np.median(misfits)):
            known = np.flatnonzero(signal[volume] > 0)
            found, expected = signal[volume, known], self.values[known]
            matrix = (self.level.to_indices @ shell.transforms[volume])[:3]
            trials = []
            for planes in np.rint(self.points[known] @ matrix[:, :3].T + matrix[:, 3]).astype(int).T:
                trials.append(found * np.bincount(planes, expected)[planes] / np.bincount(planes, found)[planes])
            best = min(trials, key=lambda trial: np.square(trial - expected).sum())
            if np.square(best - expected).sum() < _BY_SLICES * np.square(found - expected).sum():
                signal[volume, known] = best


def _likeness(signal: np.ndarray) -> np.ndarray:
    """Return each volume's correlation with the mean; zero if it shows too little of the head."""
    known = ~np.isnan(signal)
    mean = np.fmax(signal, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    correlations = np.zeros(len(signal))
    for volume, (row, seen) in enumerate(zip(signal, known, strict=True)):
        if seen.mean() > _FEWEST_KNOWN and row[seen].std() > 0:
            correlations[volume] = np.corrcoef(row[seen], mean[seen])[0, 1]
    return correlations


@dataclass(frozen=True, eq=False)
class _Part:
    """One part of the differences between volumes: its (n, n) projector, and its points' residuals and weights."""

    projector: np.ndarray
    residuals: np.ndarray
    weights: np.ndarray


def _parts(shell: Shell, signal: np.ndarray, by_degree: bool) -> list[_Part]:
    known = signal == signal
    mean = np.fmax(signal, 0).sum(axis=0) / np.maximum(known.sum(axis=0, dtype=np.float32), 1)
    differences = np.where(known, signal - mean, 0)
    everything = np.eye(len(signal)) - 1 / len(signal)
    turned = np.einsum("vji,vj->vi", shell.poses[:, :3, :3], shell.gradients)
    tensor = everything @ np.einsum("vi,vj->vij", turned, turned).reshape(-1, 9)
    vectors, sizes, _ = np.linalg.svd(tensor, full_matrices=False)
    vectors = vectors[:, sizes > 0.05 * sizes[0]]  # Less is the rounding of one shell's b-values.
    anisotropic = vectors @ vectors.T
    parts = []
    for projector in (anisotropic, everything - anisotropic) if by_degree else (everything,):
        if (rank := round(np.trace(projector))) > 0:
            residuals = projector.astype(np.float32) @ differences
            variance = np.einsum("vp,vp->p", residuals, residuals) / rank
            floor = max(_FLOOR * np.percentile(variance, _QUIET), (1e-3 * mean.mean()) ** 2)  # Simulations lack noise.
            parts.append(_Part(projector, residuals, 1 / (variance + np.float32(floor))))
    return parts


def _descend(shell: Shell, edges: _Edges, axes: np.ndarray, depth: int, compute: Compute) -> Shell:
    """Take Gauss-Newton steps until they are small."""
    unit, metric = edges.level.unit, step_metric(edges.moments)
    if shell.currents.any() and shell.phase is not None and len(axes):
        axes = shell.phase[None]
    shears = [(edges.slopes @ axis.astype(np.float32))[:, None] * edges.points for axis in axes]
    jacobian = np.hstack([rigid_jacobian(edges.points, edges.slopes), *shears])
    longest = np.inf
    for count in range(_STEPS):
        signal = edges.sample(shell, compute)
        if np.isnan(signal).all():
            return replace(shell, uncertainty=np.inf)
        edges.undim(signal, shell)
        parts = _parts(shell, signal, by_degree=depth > 0)
        systems = [_System.of(part, jacobian, edges.values, metric) for part in parts]
        change, columns = np.zeros((3, 3)), slice(0)
        # Motion that is still large would decide between several axes, and not the currents.
        if len(axes) == 1 or (len(axes) and (longest < _SHARP * unit or count >= _STEPS // 2)):
            fits = [_fit_currents(systems, shell.gradients, slice(6 + 3 * k, 9 + 3 * k)) for k in range(len(axes))]
            best = int(np.argmax([gain for _, gain in fits]))
            change, columns = fits[best][0], slice(6 + 3 * best, 9 + 3 * best)
            shell = replace(shell, phase=axes[best])
            axes, jacobian = axes[best : best + 1], jacobian[:, np.r_[:6, columns]]
        steps = sum(system.rigid_steps(shell.gradients @ change, columns) for system in systems)
        lengths = np.sqrt(np.einsum("vi,ij,vj->v", steps, metric, steps))
        steps *= (_LONGEST_STEP * unit / np.maximum(lengths, _LONGEST_STEP * unit))[:, None]
        shell = replace(shell, poses=shell.poses @ rigid_matrices(steps), currents=shell.currents + change)
        if (longest := lengths.max()) < _CONVERGED * unit and len(axes) <= 1:
            break
    variance = sum(_variance(part, system, edges, metric) for part, system in zip(parts, systems, strict=True))
    return replace(shell, uncertainty=float(np.sqrt(variance)), likeness=_likeness(signal))


@dataclass(frozen=True, eq=False)
class _System:
    """The normal equations of one part: a (k, k) curvature that all volumes share, and their (n, k) descents."""

    projector: np.ndarray
    curvature: np.ndarray
    descents: np.ndarray

    @classmethod
    def of(cls, part: _Part, jacobian: np.ndarray, values: np.ndarray, metric: np.ndarray) -> "_System":
        weighted = values * part.weights
        jacobian = jacobian - np.outer(values, weighted @ jacobian / (weighted @ values))  # Each volume's gain is free.
        scaled = jacobian * part.weights[:, None]
        curvature = (scaled.T @ jacobian).astype(float)
        curvature[:6, :6] += _DAMPING * np.trace(curvature[:3, :3]) * metric
        return cls(part.projector, curvature, -(part.residuals @ scaled).astype(float))

    def rigid_steps(self, shears: np.ndarray, columns: slice) -> np.ndarray:
        coupling = self.curvature[columns, :6]
        left = self.descents[:, :6] - (self.projector @ shears @ coupling if len(coupling) else 0)
        return np.linalg.solve(self.curvature[:6, :6], left.T).T


def _fit_currents(systems: list[_System], gradients: np.ndarray, columns: slice) -> tuple[np.ndarray, float]:
    """Return the step of the (3, 3) currents, with every volume's rigid step eliminated, and what it gains."""
    curvature, descent = np.zeros((9, 9)), np.zeros(9)
    for system in systems:
        coupling = system.curvature[:6, columns]
        absorbed = np.linalg.solve(system.curvature[:6, :6], coupling)
        own = system.curvature[columns, columns] - coupling.T @ absorbed
        curvature += np.kron(gradients.T @ system.projector @ gradients, own)
        descent += (gradients.T @ (system.descents[:, columns] - system.descents[:, :6] @ absorbed)).ravel()
    step = np.linalg.lstsq(curvature, descent, rcond=_DAMPING)[0]
    return step.reshape(3, 3), float(step @ descent)


def _variance(part: _Part, system: _System, edges: _Edges, metric: np.ndarray) -> float:
    """Return a volume's mean squared error of position, from how much the regions of the head disagree."""
    cubes = np.floor(edges.points / (_BLOCK * edges.level.unit)).astype(int)
    labels = np.ravel_multi_index((cubes - cubes.min(axis=0)).T, np.ptp(cubes, axis=0) + 1)
    order = np.argsort(labels, kind="stable")
    influence = rigid_jacobian(edges.points, edges.slopes) * part.weights[:, None]
    influence = influence @ np.linalg.solve(system.curvature[:6, :6], np.linalg.cholesky(metric))
    blocks = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    return sum(np.square(part.residuals[:, rows] @ influence[rows]).sum() for rows in blocks) / len(part.residuals)
