"""The field from two images of opposite phase encoding (Chang and Fitzpatrick 1992; Andersson et al. 2003).

With ``d`` the first image's shift, ``first(x + d) (1 + d')`` has to match ``gain * second(pose x - d) (1 - d')``.
Gauss-Newton steps lower the weighted squared difference plus a penalty on the gradient of ``d``, from coarse grids to
fine ones. The head's motion between the two images and the gain are unknowns of the same steps.

Arrays here are (z, y, x) with the phase-encoding axis as y: that is how the resampler orders a grid's voxels.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bids_sparsefod.preparation.geometry import interpolation
from bids_sparsefod.preparation.geometry.field.images import Image
from bids_sparsefod.preparation.geometry.registration.tissue import tissue_of, typical_signal
from bids_sparsefod.preparation.geometry.resampling import Placement, Voxels, Warp
from bids_sparsefod.preparation.geometry.rigid import (
    rigid_jacobian,
    rigid_matrices,
    rigid_parameters,
    second_moments,
    step_metric,
)
from bids_sparsefod.solvers.kernels.compute import Compute
from bids_sparsefod.solvers.membrane import Membrane, Penalty


@dataclass(frozen=True)
class _Stage:
    """A grid of at most ``across`` voxels along the field of view, its blur in voxels, and the most steps on it.

    ``stiffness`` is the cost of a gradient of one, in squared typical signals. It is higher at first, or the field
    would take up a large motion before that is found.
    """

    across: int
    blur: float
    steps: int
    stiffness: float
    fits_motion: bool = True


_STAGES = (
    _Stage(14, 0.7, 12, 0.05),
    _Stage(24, 0.6, 8, 0.02),
    _Stage(44, 0.5, 5, 0.007),
    _Stage(112, 0.4, 5, 0.007, fits_motion=False),
)
_BENDING = 4e-5  # for a gradient that changes by one over the field of view; keeps noise out of the Jacobian
_STEEPEST, _FOLDING = 0.85, 10.0  # A shift that is steeper would soon fold an image over, and costs this much more.
_TOLERANCE, _MOST_ITERATIONS = 0.1, 30  # of each linear solution
_CONVERGED = 0.01  # the share of the cost that a step has to remove
_HALVINGS = 4
_DAMPING = 1e-3  # of each parameter's own curvature
_RESTRAINT = 0.15  # A motion of this share of the field of view has to halve the cost, or a round phantom would turn.
_TUNING = 0.3  # How far a head's median field lies from zero, over the field's standard deviation.


@dataclass(frozen=True, eq=False)
class PairFit:
    """The first image's shift in mm, the second's (4, 4) pose, its gain after both are normalised, and the cost."""

    shift: Image
    pose: np.ndarray
    gain: float
    misfit: float = np.inf


def fit_pair(images: tuple[Image, Image], steps: np.ndarray, compute: Compute, *, rough: bool = False) -> PairFit:
    """Fit two images. Of the (2, 3) ``steps`` in world axes, the first is a unit vector along an axis of its grid.

    The second is how far the other image is shifted where the first is by 1 mm. The result is on the first's grid.
    """
    axis = int(np.argmax(np.abs(np.linalg.solve(images[0].affine[:3, :3], steps[0]))))
    first = images[0].transposed([(axis - 1) % 3, axis, (axis + 1) % 3])
    first, second = (replace(each, values=each.values / typical_signal(each.values)) for each in (first, images[1]))
    fit = PairFit(Image(np.zeros((1, 1, 1), np.float32), first.affine), np.eye(4), 1.0)
    for stage in _STAGES[:2] if rough else _STAGES:
        spacing = max(first.extent / stage.across, first.sizes.min())
        level = _Level((first.shrunk(spacing, stage.blur), second.shrunk(spacing, stage.blur)), steps, stage, compute)
        fit = level.descend(replace(fit, shift=fit.shift.onto(level.images[0])))
    fit = replace(fit, shift=fit.shift.onto(images[0]))
    return _with_likely_offset(fit, images[0], steps)


def _with_likely_offset(fit: PairFit, first: Image, steps: np.ndarray) -> PairFit:
    """Share the median shift between a constant field and a move along the axis, which no image can tell apart.

    The scanner is tuned so that the constant is small, and a head moves along this axis about as far as along the
    others. Each gets the share of its expected variance. So a still head keeps the whole shift as field.
    """
    tissue = tissue_of(first.values)
    shifts, points = fit.shift.values[tissue], np.argwhere(tissue) @ first.affine[:3, :3].T + first.affine[:3, 3]
    moves = points @ (fit.pose[:3, :3] - np.eye(3)).T + fit.pose[:3, 3]
    across = np.mean(np.square(moves).sum(axis=1) - np.square(moves @ steps[0])) / 2
    by_motion = across / np.square(steps[0] - steps[1]).sum()
    offset = float(np.median(shifts) * by_motion / (by_motion + np.square(_TUNING * shifts.std()) + 1e-12))
    # Move the undistorted head by the offset. Both images are then read just where they were.
    back, pose = np.eye(4), fit.pose.copy()
    back[:3, 3], pose[:3, 3] = -offset * steps[0], pose[:3, 3] + offset * steps[1]
    shift = fit.shift.onto(first, back)
    return replace(fit, shift=replace(shift, values=shift.values - offset), pose=pose @ back)


@dataclass(frozen=True, eq=False)
class _Reading:
    """One image where a fit puts the head's voxels: its (z, y, x) values before the Jacobian, and the Jacobian."""

    image: Image
    warp: Warp
    values: np.ndarray
    jacobian: np.ndarray

    def slope(self, direction: np.ndarray) -> np.ndarray:
        """Return the derivative of the corrected image by a move of (3,) mm, from the difference over one voxel."""
        move = np.linalg.solve(self.image.affine[:3, :3], direction)[::-1]
        length, ahead, behind = float(np.linalg.norm(move)), np.eye(4), np.eye(4)
        ahead[:3, 3], behind[:3, 3] = move / length / 2, -move / length / 2
        read = partial(interpolation.linear, self.image.values.T, points=self.warp.coordinates, margin=np.inf)
        return (read(ahead) - read(behind)).reshape(self.values.shape) * length * self.jacobian


@dataclass(frozen=True, eq=False)
class _State:
    """A fit, with both images as it reads them and their (z, y, x) difference."""

    fit: PairFit
    first: _Reading
    second: _Reading
    residual: np.ndarray


class _Level:
    """The problem on one grid."""

    def __init__(self, images: tuple[Image, Image], steps: np.ndarray, stage: _Stage, compute: Compute) -> None:
        self.images, self._steps, self._stage, self._compute = images, steps, stage, compute
        grid = images[0]
        sizes, indices = grid.sizes[::-1], np.moveaxis(np.indices(grid.shape[::-1])[::-1], 0, -1)
        self._penalty = Penalty(stage.stiffness / sizes**2, _BENDING * grid.extent**2 / float(sizes[1]) ** 4)
        self._points = indices @ grid.affine[:3, :3].T + grid.affine[:3, 3]
        moments = second_moments(self._points[tissue_of(grid.values).T])
        self._metric = step_metric(moments) / (_RESTRAINT * grid.extent) ** 2
        # By how much each image is stretched where the shift rises by 1 mm from the voxel before to the one after.
        self._stretches = (steps @ grid.affine[:3, 1] / grid.sizes[1] ** 2 / 2).tolist()

    def descend(self, fit: PairFit) -> PairFit:
        """Take Gauss-Newton steps, each halved until it lowers the cost."""
        state = self._read(fit)
        for _ in range(self._stage.steps):
            weights = self._weights(state)
            cost = self._cost(state, weights)
            change, others = self._step(state, weights, cost)
            for share in 0.5 ** np.arange(_HALVINGS, dtype=np.float32):
                trial = self._read(self._moved(state.fit, share * change, share * others))
                if (gained := cost - self._cost(trial, weights)) > 0:
                    state = trial
                    break
            if not gained > _CONVERGED * cost:
                break
        return replace(state.fit, misfit=cost - max(gained, 0))

    def _read(self, fit: PairFit) -> _State:
        shift = fit.shift
        voxels, shape = Voxels.of(shift.shape, shift.affine, shift.values), shift.shape[::-1]

        def read(image: Image, pose: np.ndarray, step: np.ndarray) -> _Reading:
            warp = voxels.warp(Placement(image.shape, image.affine, pose, step))
            values = interpolation.sinc(image.values.T, warp.coordinates)
            return _Reading(image, warp, values.reshape(shape), warp.jacobian.reshape(shape))

        tasks = zip(self.images, (np.eye(4), fit.pose), self._steps, strict=True)
        first, second = self._compute.run_all([partial(read, *each) for each in tasks])
        residual = first.values * first.jacobian - np.float32(fit.gain) * second.values * second.jacobian
        return _State(fit, first, second, residual)

    def _weights(self, state: _State) -> np.ndarray:
        """Bright fluid would otherwise settle the field alone, and it pulsates and flows."""
        brightness = state.first.values * state.first.jacobian - state.residual / 2
        weights = 1 / (1 + np.square(brightness))
        weights[(state.first.warp.unseen | state.second.warp.unseen).reshape(weights.shape)] = 0
        weights[:, [0, -1]] = 0  # The stretch there is not a central difference.
        return weights

    def _excess(self, fit: PairFit) -> np.ndarray:
        """Return by how much the shift's derivative along the phase-encoding axis is beyond ``_STEEPEST``."""
        shift, slope = fit.shift.values.T, np.zeros(fit.shift.shape[::-1], np.float32)
        slope[:, 1:-1] = (shift[:, 2:] - shift[:, :-2]) * abs(self._stretches[0])
        return slope - slope.clip(-_STEEPEST, _STEEPEST)

    def _cost(self, state: _State, weights: np.ndarray) -> float:
        misfit = weights * np.square(state.residual) + _FOLDING * np.square(self._excess(state.fit))
        motion = rigid_parameters(state.fit.pose)
        cost = float(misfit.sum(dtype=float)) + self._penalty.of(state.fit.shift.values.T)
        return cost * self._restraint(motion)

    def _restraint(self, motion: np.ndarray) -> float:
        return 1 + float(motion @ self._metric @ motion)

    def _step(self, state: _State, weights: np.ndarray, cost: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the step of the (z, y, x) shift, and that of the pose's six parameters and the gain's logarithm."""
        first, second, gain = state.first, state.second, np.float32(state.fit.gain)
        # A voxel's residual changes by `own` times its own shift, and by `beside` times its neighbours' difference.
        slopes = self._compute.run_all([partial(first.slope, self._steps[0]), partial(second.slope, self._steps[1])])
        own = slopes[0] - gain * slopes[1]
        beside = first.values * self._stretches[0] - gain * second.values * self._stretches[1]
        excess, steepness = self._excess(state.fit), abs(self._stretches[0])

        def pulled(weighted: np.ndarray, folding: np.ndarray | float = 0.0) -> np.ndarray:
            total, outer = own * weighted, beside * weighted + folding
            total[:, 1:] += outer[:, :-1]
            total[:, :-1] -= outer[:, 1:]
            return total

        outer = weights * beside**2 + np.float32(_FOLDING * steepness**2) * (excess != 0)
        bands = np.stack([weights * own**2, weights * own * beside, np.zeros_like(own)])
        bands[0, :, 1:] += outer[:, :-1]
        bands[0, :, :-1] += outer[:, 1:]
        bands[1, :, :-1] -= bands[1, :, 1:].copy()
        bands[2, :, :-1] = -outer[:, 1:]
        membrane = Membrane(bands, self._penalty, self._compute)
        solve = partial(membrane.solve, tolerance=_TOLERANCE, most_steps=_MOST_ITERATIONS)
        gradient = pulled(weights * state.residual, _FOLDING * steepness * excess)
        change = solve(-gradient - self._penalty.pull(state.fit.shift.values.T))
        if not self._stage.fits_motion:
            return change, np.zeros(7)

        # The shift is eliminated, since it can mimic much of the motion: alternating with it would converge slowly.
        columns, basis = self._motion_columns(state)
        weighted = columns * weights
        couplings = np.stack([pulled(each) for each in weighted])
        mimics = np.stack(self._compute.run_all([partial(solve, each) for each in couplings]))
        plain = np.inner(weighted.reshape(6, -1), columns.reshape(6, -1)).astype(float)
        mimicked = np.inner(couplings.reshape(6, -1), mimics.reshape(6, -1))
        curvature = plain - (mimicked + mimicked.T) / 2 + _DAMPING * np.diag(np.diag(plain))
        descent = -np.tensordot(weighted, state.residual, 3) - np.tensordot(couplings, change, 3)
        motion, rigid = rigid_parameters(state.fit.pose), basis[:6]
        prior = cost / self._restraint(motion) ** 2 * rigid.T @ self._metric
        others = np.linalg.lstsq(curvature + prior @ rigid, descent - prior @ motion, rcond=None)[0]
        return change - np.tensordot(others.astype(np.float32), mimics, 1), basis @ others

    def _motion_columns(self, state: _State) -> tuple[np.ndarray, np.ndarray]:
        """Return the residual's (6, z, y, x) derivatives along a (7, 6) basis of the pose and the gain.

        The basis lacks the translation along the phase-encoding axis, which is the same as a constant field.
        """
        second, fit = state.second, state.fit
        slopes = np.stack([second.slope(fit.pose[:3, axis]) for axis in range(3)], axis=-1)
        rigid = rigid_jacobian(self._points.astype(np.float32), slopes)
        columns = np.concatenate([np.moveaxis(rigid, -1, 0), [second.values * second.jacobian]])
        basis = np.eye(7)
        basis[:3, :3] = np.linalg.svd(self._steps[:1])[2].T
        return np.tensordot((-fit.gain * basis[:, 1:].T).astype(np.float32), columns, 1), basis[:, 1:]

    @staticmethod
    def _moved(fit: PairFit, change: np.ndarray, others: np.ndarray) -> PairFit:
        shift = replace(fit.shift, values=fit.shift.values + change.T)
        return PairFit(shift, fit.pose @ rigid_matrices(others[:6]), fit.gain * float(np.exp(others[6])))
