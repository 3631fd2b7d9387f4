"""Aligning the volumes of one shell to each other.

At a point of the head, the volumes differ from their mean by anisotropy, by noise, and by their displacements times the
gradient of the mean image. Anisotropy lies mostly in the five harmonics of degree 2. So the differences are split into
that part and the rest, and in each part a point counts inversely to the variance that it shows there. Edges between
isotropic tissues then settle the motion that a tensor could mimic, and all edges settle the rest.
"""

from dataclasses import dataclass, replace

import numpy as np

from bids_sparsefod.preparation.geometry.registration.edges import Edges, likeness
from bids_sparsefod.preparation.geometry.registration.pyramid import Level
from bids_sparsefod.preparation.geometry.registration.shell import Shell
from bids_sparsefod.preparation.geometry.rigid import (
    displacement,
    rigid_jacobian,
    rigid_matrices,
    step_metric,
)
from bids_sparsefod.solvers.kernels.compute import Compute

_POINTS = (2000, 4000, 14000)  # at each level
_ROUNDS = (3, 2, 3)  # times that a level may make its mean image anew
_STEPS = 6  # in each round, at most
_CONVERGED = 0.01  # of a level's unit
_SHARP = 0.25  # of a level's unit: a round that moves no volume further has not blurred its mean image
_CLEAR = 2.0  # standard errors
_QUIET = 30  # The percentile of the points' variances that stands for noise.
_FLOOR = 2.0
_DAMPING = 1e-4  # of the mean curvature; keeps a direction that nothing settles from running away
_LONGEST_STEP = 1.5  # of a level's unit
_BLOCK = 8  # units; errors are taken as independent between cubes of this size
_CURRENTS_LEFT = 0.08  # of a level's unit; twice what the right axis leaves
_STRONG_CURRENTS = 4.0  # times what is left along other axes, and times the standard error, to overrule a sidecar
_UNLIKE = 0.5  # of the typical correlation with the mean image


def align_shell(shell: Shell, levels: tuple[Level, ...], axes: np.ndarray, compute: Compute) -> Shell:
    """Return a shell with its poses and currents fitted, less the volumes that resemble no other.

    ``axes`` are the (k, 3) candidates for the phase-encoding axis. With none, the currents stay as they are.
    """
    for depth, (level, n_points, n_rounds) in enumerate(zip(levels, _POINTS, _ROUNDS, strict=True)):
        for _ in range(n_rounds):
            shell = replace(shell, means=(*shell.means[:depth], shell.mean(level, compute)))
            if len(shell.volumes) < 2 or (edges := Edges.of(level, shell.means[-1], n_points)) is None:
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


def align_along(shell: Shell, levels: tuple[Level, ...], axes: np.ndarray, stated: int, compute: Compute) -> Shell:
    """Align a shell with its currents along the ``stated`` one of (3, 3) ``axes``, unless its images show another."""
    aligned, unit = align_shell(shell, levels, axes[[stated]], compute), levels[-1].unit
    left = _current_sizes(aligned, levels[-1], axes, compute)[1]
    if left <= max(_CURRENTS_LEFT * unit, _CLEAR * aligned.uncertainty):
        return aligned
    free = align_shell(shell, levels, axes, compute)
    own, left = _current_sizes(free, levels[-1], axes, compute)
    return free if own > _STRONG_CURRENTS * max(left, free.uncertainty) else aligned


def _current_sizes(shell: Shell, level: Level, axes: np.ndarray, compute: Compute) -> tuple[float, float]:
    """Return how far an aligned shell's eddy currents displace it, and any that are left along other axes, in mm."""
    if shell.phase is None or not shell.uncertainty < _SHARP * level.unit:
        return 0.0, 0.0
    if (edges := Edges.of(level, shell.means[-1], _POINTS[1])) is None:
        return 0.0, 0.0
    others = axes[np.argsort(np.abs(axes @ shell.phase))[:2]]
    parts, metric = _parts(shell, edges.sample(shell, compute), by_degree=True), step_metric(edges.moments)
    systems = [_System.of(part, _jacobian(edges, others), edges.values, metric) for part in parts]

    def size(currents: np.ndarray) -> float:
        distortions = replace(shell, currents=currents).distortions(shell.gradients)
        return float(np.sqrt(np.mean(displacement(distortions - np.eye(4), edges.moments) ** 2)))

    sizes = [size(_fit_currents(systems, shell.gradients, _currents_of(k))[0]) for k in range(len(others))]
    return size(shell.currents), max(sizes)


def _jacobian(edges: Edges, axes: np.ndarray) -> np.ndarray:
    """Return the image's derivatives by the six rigid unknowns, and then by three shears along each axis."""
    shears = [(edges.slopes @ axis.astype(np.float32))[:, None] * edges.points for axis in axes]
    return np.hstack([rigid_jacobian(edges.points, edges.slopes), *shears])


def _currents_of(axis: int) -> slice:
    """Return the columns of :func:`_jacobian` for one of its axes."""
    return slice(6 + 3 * axis, 9 + 3 * axis)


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


def _descend(shell: Shell, edges: Edges, axes: np.ndarray, depth: int, compute: Compute) -> Shell:
    """Take Gauss-Newton steps until they are small."""
    unit, metric = edges.level.unit, step_metric(edges.moments)
    if shell.currents.any() and shell.phase is not None and len(axes):
        axes = shell.phase[None]
    jacobian, longest = _jacobian(edges, axes), np.inf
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
            fits = [_fit_currents(systems, shell.gradients, _currents_of(k)) for k in range(len(axes))]
            best = int(np.argmax([gain for _, gain in fits]))
            change, columns = fits[best][0], _currents_of(best)
            shell = replace(shell, phase=axes[best])
            axes, jacobian = axes[best : best + 1], jacobian[:, np.r_[:6, columns]]
        steps = sum(system.rigid_steps(shell.gradients @ change, columns) for system in systems)
        lengths = np.sqrt(np.einsum("vi,ij,vj->v", steps, metric, steps))
        steps *= (_LONGEST_STEP * unit / np.maximum(lengths, _LONGEST_STEP * unit))[:, None]
        shell = replace(shell, poses=shell.poses @ rigid_matrices(steps), currents=shell.currents + change)
        if (longest := lengths.max()) < _CONVERGED * unit and len(axes) <= 1:
            break
    variance = sum(_variance(part, system, edges, metric) for part, system in zip(parts, systems, strict=True))
    return replace(shell, uncertainty=float(np.sqrt(variance)), likeness=likeness(signal))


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


def _variance(part: _Part, system: _System, edges: Edges, metric: np.ndarray) -> float:
    """Return a volume's mean squared error of position, from how much the regions of the head disagree."""
    cubes = np.floor(edges.points / (_BLOCK * edges.level.unit)).astype(int)
    labels = np.ravel_multi_index((cubes - cubes.min(axis=0)).T, np.ptp(cubes, axis=0) + 1)
    order = np.argsort(labels, kind="stable")
    influence = rigid_jacobian(edges.points, edges.slopes) * part.weights[:, None]
    influence = influence @ np.linalg.solve(system.curvature[:6, :6], np.linalg.cholesky(metric))
    residuals, firsts = part.residuals.take(order, axis=1), np.flatnonzero(np.diff(labels[order], prepend=-1))
    sums = [np.add.reduceat(residuals * each, firsts, axis=1) for each in influence[order].T.astype(np.float32)]
    return np.square(sums, dtype=float).sum() / len(residuals)
