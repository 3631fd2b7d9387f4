"""Measuring a scan's motion: within each shell, then each shell against b=0, and judging what was found.

Limits on lengths are in units of the finest level's resolution, which is about 3 mm for a human head.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.frames import voxel_axes
from bids_sparsefod.model.scan.gradient_table import MIN_DIRECTIONS
from bids_sparsefod.preparation.geometry.estimates import Motion, Outcome, Run
from bids_sparsefod.preparation.geometry.interpolation import indices_of
from bids_sparsefod.preparation.geometry.preview import previews
from bids_sparsefod.preparation.geometry.registration.between_shells import match_images
from bids_sparsefod.preparation.geometry.registration.eddy_shift import eddy_shift
from bids_sparsefod.preparation.geometry.registration.pyramid import Level, build_pyramid
from bids_sparsefod.preparation.geometry.registration.sharpness import sharpening
from bids_sparsefod.preparation.geometry.registration.shell import Shell
from bids_sparsefod.preparation.geometry.registration.tissue import above_floor, cut_axes, grown
from bids_sparsefod.preparation.geometry.registration.within_shell import align_along, align_shell
from bids_sparsefod.preparation.geometry.rigid import displacement, rigid_matrices, rigid_parameters, second_moments
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

_FEWEST_SLICES = 8
_NEAR_MASK = 1  # voxels from the edge of a stripped skull, which stays where it is when the head moves
_FEWEST_VOXELS = 5000  # of tissue, at the finest level
_OWN_CURRENTS = 10  # volumes. With fewer, a part's anisotropy cannot be told from its motion.
_SAME_CONTRAST = 1.4  # ratio of b-values
_SETTLED = 0.12  # the largest standard error that is acted on
_LEAST_LIKENESS = 0.15  # Unrelated images reach about 0.07.
_CLEAR = 5.0  # standard errors, which leave out the errors that neighbouring regions share
# What can change fibres: within a shell, its root mean square and any one volume's; and a shell against b=0.
_SPREAD, _LONE, _OFFSET = 0.17, 0.3, 0.4
_STILL = 0.25  # the spread that anisotropy alone gives a still head at a high b-value
_SHARPENING = 0.1  # for each squared unit of spread, at least; heads gain about 0.5
_MERE_NOISE = 0.5  # a volume's correlation with its shell's mean. Ten volumes of noise reach 0.4, and heads 0.85.
_SHARPENING_ERROR = 0.02
_PLAINLY_OFF = 1.0
_TOO_FAR = 3.5
_MISFIT_RATIO, _LEAST_MISFIT = 3.0, 0.1  # One less the likeness: times the shell's median, and above it.


def measure_motion(
    volumes: Iterable[np.ndarray],
    shape: tuple[int, ...],
    affine: np.ndarray,
    acquisition: Acquisition,
    runs: Sequence[Run],
    compute: Compute = SERIAL,
    starts: np.ndarray | None = None,
) -> Motion:
    """Measure the motion of (x, y, z) volumes, which are read once, and say whether to correct it.

    ``runs`` has each volume's. ``starts`` are (n_volumes, 4, 4) poses that have been undone in ``volumes`` already.
    """
    nowhere = np.zeros(len(acquisition), bool)
    if min(shape) < _FEWEST_SLICES or np.prod(shape) < _FEWEST_VOXELS:
        return Motion.unsettled(nowhere)
    groups, unweighted = _groups(acquisition, runs), np.flatnonzero(~acquisition.weighted)
    levels = build_pyramid(volumes, len(acquisition), shape, affine, compute)
    fine = levels[-1]
    gradients = acquisition.directions * np.sqrt(acquisition.bvals / acquisition.bvals.max())[:, None]
    axes, mean = voxel_axes(affine).T, fine.plain_mean(groups[0])
    tissue = above_floor(mean)
    # Without most of its outline, a head's tracts are taken for motion, and its rotations for shear.
    if np.count_nonzero(tissue) < _FEWEST_VOXELS or cut_axes(tissue, ~np.isnan(mean)) > 1:
        return Motion.unsettled(nowhere)
    head = fine.positions(indices_of(grown(tissue, 1)))
    judge = _Judge(second_moments(fine.positions(indices_of(tissue))), fine.unit, len(acquisition))
    shells = _align_shells(groups, gradients, runs, axes, levels, compute)
    moving = fine.positions(indices_of(grown(tissue, 1) & ~grown(fine.blank, _NEAR_MASK)))
    shells = [replace(shell, sharpening=sharpening(fine, shell, moving)) for shell in shells]
    settled = [shell for shell in shells if judge.is_settled(shell) and (len(shell.volumes) > 1 or len(groups) > 1)]
    if 2 * sum(len(shell.volumes) for shell in settled) < acquisition.weighted.sum():
        is_faint = all(shell.uncertainty >= _SETTLED * fine.unit for shell in shells if shell not in settled)
        found = Motion.unsettled(np.any([judge.plainly_off(shell) for shell in shells], axis=0))
        return replace(found, faint=acquisition.weighted & is_faint)

    b0 = _align_b0(unweighted, levels, judge, compute)
    placed = [
        _place(shell, group, b0, levels, judge, compute)
        for shell, group in zip(shells, groups, strict=True)
        if shell in settled
    ]
    poses, distortions, measured = _trajectory(b0, placed, gradients)
    transforms = distortions @ poses
    matters = any(map(judge.matters, [b0, *settled])) or any(each.is_offset for each in placed)
    undone = np.eye(4) if starts is None else starts
    matters = matters or bool(np.max(displacement(undone - np.eye(4), judge.moments)) > _LONE * fine.unit)
    poses, displacements = undone @ poses, displacement(undone @ transforms - np.eye(4), judge.moments)
    transforms = undone @ _without_small_offset(transforms, acquisition.weighted, placed)
    doubtful = ~measured | np.any([judge.misfits(shell) for shell in (b0, *settled)], axis=0)
    faint = ~np.isin(np.arange(len(measured)), np.concatenate([unweighted, *(each.group for each in placed)]))
    outcome: Outcome = "corrected" if matters else "negligible"
    eddies, stated = displacement(distortions - np.eye(4), judge.moments), runs[settled[0].volumes[0]].axis
    is_strong = eddies.max() > _SETTLED * fine.unit
    phase = settled[0].phase if stated is not None or is_strong else None  # Weak currents name no axis.
    axis = None if phase is None else int(np.argmax(np.abs(axes @ phase)))
    return Motion(
        outcome,
        poses,
        transforms,
        measured,
        displacements,
        distortions=eddies,
        misaligned=matters & (displacements >= min(_LONE * fine.unit, displacements.max() / 2)),
        excessive=displacement(poses - np.eye(4), judge.moments) > _TOO_FAR * fine.unit,
        doubtful=doubtful & ~faint,
        faint=faint,
        phase_axis=axis,
        stated_axis=stated,
        b0_matched=all(each.is_matched for each in placed),
        previews=previews(fine, settled[0], head.mean(axis=0)),
    )


def _groups(acquisition: Acquisition, runs: Sequence[Run]) -> list[np.ndarray]:
    """Return the weighted volumes that share a contrast and eddy currents, the largest group first.

    Each part has its own currents, unless some are so short that they are better pooled with those encoded alike.
    """
    merged: list[list[np.ndarray]] = []
    lowest = 0.0
    for shell, bval in zip(acquisition.shells, acquisition.shell_bvals, strict=True):
        # A full shell stands alone. The many small ones of a q-space grid are joined.
        if bval > _SAME_CONTRAST * lowest or min(len(shell), sum(map(len, merged[-1]))) >= MIN_DIRECTIONS:
            merged.append([])
            lowest = bval
        merged[-1].append(shell)
    contrasts = [np.sort(np.concatenate(shells)) for shells in merged]
    parts, encodings, groups = np.array([run.part for run in runs]), np.array([run.encoding for run in runs]), []
    for volumes in contrasts:
        for encoding in np.unique(encodings[volumes]):
            alike = volumes[encodings[volumes] == encoding]
            own = [alike[parts[alike] == part] for part in np.unique(parts[alike])]
            groups += own if min(map(len, own)) >= _OWN_CURRENTS else [alike]
    return sorted(groups, key=len, reverse=True)


def _align_shells(
    groups: list[np.ndarray],
    gradients: np.ndarray,
    runs: Sequence[Run],
    axes: np.ndarray,
    levels: tuple[Level, ...],
    compute: Compute,
) -> list[Shell]:
    """The largest group of each phase encoding finds its axis, and lends its currents to those too small for any."""
    leaders: dict[int, Shell] = {}

    def align(group: np.ndarray, compute: Compute) -> Shell:
        run, shell = runs[group[0]], Shell.at_rest(group, gradients[group])
        candidates = axes if run.axis is None else axes[[run.axis]]
        if leader := leaders.get(run.encoding):
            shell = replace(shell, phase=leader.phase, currents=leader.currents)
        elif run.axis is not None and len(group) >= MIN_DIRECTIONS:
            return align_along(shell, levels, axes, run.axis, compute)
        return align_shell(shell, levels, candidates if len(group) >= MIN_DIRECTIONS else axes[:0], compute)

    firsts = np.unique([runs[group[0]].encoding for group in groups], return_index=True)[1].tolist()
    shells = {index: align(groups[index], compute) for index in firsts}
    for shell in shells.values():
        if shell.uncertainty < _SETTLED * levels[-1].unit:
            leaders[runs[shell.volumes[0]].encoding] = shell
    others = [index for index in range(len(groups)) if index not in shells]
    shells |= zip(others, compute.run_all([partial(align, groups[index], SERIAL) for index in others]), strict=True)
    return [shells[index] for index in range(len(groups))]


@dataclass(frozen=True, eq=False)
class _Judge:
    """Weighs transforms by what they do to a head with these (4, 4) second moments."""

    moments: np.ndarray
    unit: float
    n_volumes: int

    def is_settled(self, shell: Shell) -> bool:
        """Motion that is too small to matter sharpens nothing, so it need not be borne out."""
        is_still = self._spread(shell) < _STILL * self.unit and not self._beyond(shell, _LONE).any()
        return shell.uncertainty < _SETTLED * self.unit and (is_still or self._is_borne_out(shell))

    def plainly_off(self, shell: Shell) -> np.ndarray:
        """Return which of the scan's volumes have surely moved, even if it is not known just how."""
        return self._beyond(shell, _PLAINLY_OFF) & self._is_borne_out(shell)

    def matters(self, shell: Shell) -> bool:
        """Whether a shell's volumes are far enough apart to change fibres, and clearly so."""
        shell = shell.select(~self.misfits(shell)[shell.volumes])
        is_spread = self._spread(shell) > max(_SPREAD * self.unit, _CLEAR * shell.uncertainty)
        return bool((is_spread and shell.sharpening >= 1) or self._beyond(shell, _LONE).any())

    def _is_borne_out(self, shell: Shell) -> bool:
        if not shell.gradients.any():  # Nothing mimics motion at b=0.
            return True
        if np.median(shell.likeness) < _MERE_NOISE:  # Aligning noise to noise sharpens their mean too.
            return False
        return shell.sharpening > 1 + _SHARPENING * min(self._spread(shell) / self.unit, 1) ** 2 - _SHARPENING_ERROR

    def _spread(self, shell: Shell) -> float:
        """Return how far the volumes that fit are from their mean, as a root mean square."""
        return float(np.sqrt(np.mean(self._apart(shell.select(~self.misfits(shell)[shell.volumes])) ** 2)))

    def _beyond(self, shell: Shell, units: float) -> np.ndarray:
        """Return which of the scan's volumes are clearly further than some units from their shell's mean."""
        limit = max(units * self.unit, 2 * _CLEAR * shell.uncertainty)  # One of many may stray by chance.
        return self._among_all(shell.volumes[self._apart(shell) > limit])

    def misfits(self, shell: Shell) -> np.ndarray:
        """Return which of the scan's volumes match their shell far worse than the others do."""
        misfit = 1 - shell.likeness
        usual = np.median(misfit)
        return self._among_all(shell.volumes[misfit > max(_MISFIT_RATIO * usual, usual + _LEAST_MISFIT)])

    def _apart(self, shell: Shell) -> np.ndarray:
        return displacement(shell.transforms - shell.transforms.mean(axis=0), self.moments)

    def _among_all(self, volumes: np.ndarray) -> np.ndarray:
        return np.isin(np.arange(self.n_volumes), volumes)


def _align_b0(volumes: np.ndarray, levels: tuple[Level, ...], judge: _Judge, compute: Compute) -> Shell:
    """Align the b=0 images to each other. If they do not settle that, the first one stands for them."""
    for some in (volumes, volumes[:1]):
        shell = align_shell(Shell.at_rest(some, np.zeros((len(some), 3))), levels, np.empty((0, 3)), compute)
        if judge.is_settled(shell):
            break
    return shell


@dataclass(frozen=True, eq=False)
class _Placed:
    """A shell with the head's (n, 4, 4) poses from its mean b=0 position, and the (3, 3) eddy shift of a gradient."""

    shell: Shell
    group: np.ndarray  # with the volumes that the shell has lost
    poses: np.ndarray
    shifts: np.ndarray
    is_matched: bool
    is_offset: bool

    def distortions(self, gradients: np.ndarray) -> np.ndarray:
        translations = np.tile(np.eye(4), (len(gradients), 1, 1))
        translations[:, :3, 3] = gradients @ self.shifts
        return self.shell.distortions(gradients) @ translations


def _place(
    shell: Shell, group: np.ndarray, b0: Shell, levels: tuple[Level, ...], judge: _Judge, compute: Compute
) -> _Placed:
    """Find where a shell lies against b=0: by their images or else, from the two volumes nearest in time, as it is."""
    shifts, poses = np.zeros((3, 3)), shell.poses.copy()
    if shell.phase is not None and len(poses) >= MIN_DIRECTIONS:
        shifts = np.outer(eddy_shift(poses[:, :3, 3] @ shell.phase, shell.gradients, judge.unit), shell.phase)
        poses[:, :3, 3] -= shell.gradients @ shifts
    gaps = np.abs(np.subtract.outer(shell.volumes, b0.volumes))
    own, other = np.unravel_index(gaps.argmin(), gaps.shape)
    unmoved = np.linalg.solve(b0.poses[other], poses[own])
    match = match_images(levels, shell.means, b0.means, unmoved, compute)
    is_far = displacement(match.transform - unmoved, judge.moments) > _CLEAR * match.uncertainty
    is_matched = match.likeness > _LEAST_LIKENESS and match.uncertainty < _SETTLED * judge.unit * (2 if is_far else 1)
    back = np.linalg.inv(match.transform if is_matched else unmoved)
    offset = displacement(shell.transforms.mean(axis=0) @ back - b0.poses.mean(axis=0), judge.moments)
    is_offset = is_matched and offset > max(_OFFSET * judge.unit, _CLEAR * match.uncertainty)
    return _Placed(shell, group, poses @ back, shifts, bool(is_matched), bool(is_offset))


def _without_small_offset(transforms: np.ndarray, weighted: np.ndarray, placed: list[_Placed]) -> np.ndarray:
    """Leave in place an offset of all the weighted volumes that would not be worth correcting on its own.

    The match to b=0 is the least certain step, since the contrast differs. A b=0 among the weighted volumes moves with
    them, so then there is no one offset.
    """
    if np.count_nonzero(~weighted[weighted.argmax() :]) or any(e.is_offset or not e.is_matched for e in placed):
        return transforms
    offset = rigid_matrices(rigid_parameters(transforms[placed[0].shell.volumes].mean(axis=0)))
    offset = np.linalg.solve(transforms[~weighted].mean(axis=0), offset)
    return np.where(weighted[:, None, None], transforms @ np.linalg.inv(offset), transforms)


def _trajectory(b0: Shell, placed: list[_Placed], gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return every volume's pose since the first b=0 and its distortion, both (n, 4, 4), and which were measured."""
    poses, distortions = np.tile(np.eye(4), (2, len(gradients), 1, 1))
    measured = np.zeros(len(gradients), bool)
    poses[b0.volumes], measured[b0.volumes] = b0.poses, True
    for each in placed:
        distortions[each.group] = each.distortions(gradients[each.group])
        poses[each.shell.volumes], measured[each.shell.volumes] = each.poses, True
    known = np.flatnonzero(measured)
    nearest = known[np.abs(np.subtract.outer(np.arange(len(poses)), known)).argmin(axis=1)]
    poses = poses[nearest] @ np.linalg.inv(b0.poses[0])
    poses[b0.volumes[0]] = np.eye(4)  # exactly, so that it is not resampled
    return poses, distortions, measured
