"""A scan's field from each kind of evidence, and whether that evidence bears it out.

A wrong correction is worse than none, so each function raises :class:`Unfit` unless the field helps.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from bids_sparsefod.model.scan.frames import voxel_axes
from bids_sparsefod.model.scan.phase_encoding import Encoding
from bids_sparsefod.preparation.geometry.field.estimates import Comparison, Field
from bids_sparsefod.preparation.geometry.field.images import Image
from bids_sparsefod.preparation.geometry.field.pair import fit_pair
from bids_sparsefod.preparation.geometry.registration.between_shells import Match, match_images
from bids_sparsefod.preparation.geometry.registration.pyramid import build_pyramid, world_order
from bids_sparsefod.preparation.geometry.registration.tissue import tissue_of, typical_signal
from bids_sparsefod.solvers.kernels.compute import Compute

_LEAST_OVERLAP = 0.5  # of the scan's tissue
_SAME_HEAD = 0.8  # a correlation. Sound pairs reach 0.95 even in heavy noise, and a weighted image 0.6.
_DETAIL, _FEWEST_LINES = (0.7, 2.0), 100  # the blurs, in voxels, between which detail lies
# A pair that meets both of these limits is taken to have one polarity.
_NO_GAIN = 0.9  # the agreement before, over that after
_SLIGHT_SHIFT = 0.007  # of the field of view, or 1.5 mm in a head, in all but a hundredth of the tissue
_LEAST_LIKENESS = 0.12  # Unrelated images reach about 0.07.
_ROUNDS = 2  # of placing a head and correcting it in turn
_SETTLED = 0.0025  # of the field of view: the largest standard error of position that is acted on


class Unfit(ValueError):
    """A field map cannot correct a scan. The message says why, as a clause."""


def field_from_pair(images: tuple[Image, Image], encodings: tuple[Encoding, Encoding], compute: Compute) -> Field:
    """Return the field on the first image's grid. Where neither encoding has an axis, the images decide."""
    first, second = images
    _check_overlap(first, second)
    own, other = encodings
    if own.direction is None:
        theirs = other.direction
        axes = range(3) if theirs is None else [int(np.argmax(np.abs(theirs @ voxel_axes(own.affine))))]
        guesses = [replace(own, axis=axis) for axis in axes]
        own = min(guesses, key=lambda guess: fit_pair(images, _steps(guess, other), compute, rough=True).misfit)
    steps = _steps(own, other)
    fit = fit_pair(images, steps, compute)
    raw = first, second.onto(first, fit.pose)
    corrected = first.corrected(fit.shift, steps[0]), second.corrected(fit.shift, steps[1], fit.pose)
    axis, tissue = int(np.argmax(np.abs(steps[0] @ voxel_axes(first.affine)))), tissue_of(first.values)
    seen = tissue & np.isfinite(second.onto(first, fit.pose, margin=0).values)
    if _shadow_likeness(corrected, seen, axis) < _SAME_HEAD:
        raise Unfit("the two images differ by more than distortion, as if one were weighted or of another head")
    before, after = (_match(*pair, compute).likeness for pair in (raw, corrected))
    shifts = fit.shift.values[tissue] / first.extent
    if before >= _NO_GAIN * after and np.percentile(np.abs(shifts - np.median(shifts)), 99) < _SLIGHT_SHIFT:
        raise Unfit("the two images are distorted alike, as if they had one polarity or had been corrected already")
    return _judged(fit.shift, steps[0], raw, corrected, before, after)


def _steps(own: Encoding, other: Encoding) -> np.ndarray:
    return np.array([own.direction, own.step_of(other, unknown="opposite")])


def _shadow_likeness(images: tuple[Image, Image], tissue: np.ndarray, axis: int) -> float:
    """Return the correlation of the detail in two images' sums along the phase-encoding axis.

    Distortion only moves signal along that axis. So no field, however wrong, can make unlike images pass this test.
    """
    if np.count_nonzero(inside := ndimage.binary_erosion(tissue.any(axis=axis), iterations=2)) < _FEWEST_LINES:
        return 1.0
    sums = [each.values.sum(axis=axis) for each in images]
    details = [ndimage.gaussian_filter(each, _DETAIL[0]) - ndimage.gaussian_filter(each, _DETAIL[1]) for each in sums]
    return float(np.corrcoef(*(each[inside] for each in details))[0, 1])


def field_from_map(b0: Image, step: np.ndarray, shift: Image, anatomy: Image | None, compute: Compute) -> Field:
    """Bring a map of the ``shift`` in mm along a (3,) unit ``step`` onto a scan's first b=0.

    ``anatomy`` is an undistorted image of the head as the map has it. It shows how the head has moved since.
    """
    _check_overlap(b0, shift)
    if anatomy is None:
        return Field(shift.onto(b0).values, step[None])
    pose, after = np.eye(4), 0.0
    for _ in range(_ROUNDS):
        match = _match(anatomy.onto(b0, pose), b0.corrected(shift.onto(b0, pose), step), compute)
        pose, after = (pose @ np.linalg.inv(match.transform) if _is_settled(match, b0) else pose), match.likeness
    placed, anatomy = shift.onto(b0, pose), anatomy.onto(b0, pose)
    before = _match(anatomy, b0, compute).likeness
    if 0 < max(before, after) < _LEAST_LIKENESS:
        raise Unfit("its image could not be matched to the scan's b=0, as if it were of another head or position")
    return _judged(placed, step, (b0, anatomy), (b0.corrected(placed, step), anatomy), before, after)


def locate(reference: Image, image: Image, shift: Image, step: np.ndarray, compute: Compute) -> np.ndarray:
    """Return the head's (4, 4) pose in a distorted image, against an undistorted one on the grid of ``shift``.

    A grid that has moved may have been planned on a head that moved too, so both that and a still head are tried.
    """
    with_grid = np.eye(4)
    turn = voxel_axes(image.affine) @ np.linalg.inv(voxel_axes(reference.affine))
    with_grid[:3, :3] = turn if np.trace(turn) > 2 else np.eye(3)  # A larger turn is another order of the axes.
    with_grid[:3, 3] = image.affine[:3] @ np.r_[(np.array(image.shape) - 1) / 2, 1]

    def refined(pose: np.ndarray) -> tuple[np.ndarray, float]:
        match = _match(reference, image.corrected(shift, step, pose), compute)
        return (pose @ match.transform, match.likeness) if _is_settled(match, reference) else (pose, 0.0)

    starts = [np.eye(4)] + [with_grid] * (not np.allclose(with_grid, np.eye(4), atol=0.01))
    return refined(max(map(refined, starts), key=lambda found: found[1])[0])[0]


def _is_settled(match: Match, image: Image) -> bool:
    return match.likeness > _LEAST_LIKENESS and match.uncertainty < _SETTLED * image.extent


def _match(first: Image, second: Image, compute: Compute) -> Match:
    """Align two images on the scan's grid. Their contrasts may differ."""
    levels = build_pyramid([first.values, second.values], 2, first.shape, first.affine, compute)
    firsts, seconds = ([level.images[index] for level in levels] for index in (0, 1))
    return match_images(levels, firsts, seconds, np.eye(4), compute)


def _check_overlap(b0: Image, other: Image) -> None:
    if not (tissue := tissue_of(b0.values)).any() or not other.values.any():
        raise Unfit("it or the scan's first b=0 is blank")
    covered = np.isfinite(other.onto(b0, margin=0.5).values[tissue]).mean()
    if covered < _LEAST_OVERLAP:
        raise Unfit(f"it covers only {covered:.0%} of the scanned head")


def _judged(
    shift: Image,
    step: np.ndarray,
    raw: tuple[Image, Image],
    corrected: tuple[Image, Image],
    before: float,
    after: float,
) -> Field:
    if after < before:
        raise Unfit(
            f"it makes the images agree less ({after:.2f} against {before:.2f}). Check PhaseEncodingDirection and the "
            "times in the sidecars, and whether the scanner has corrected the images itself"
        )
    return Field(shift.values, step[None], before, after, _comparisons(shift, step, [*raw, *corrected]))


def _comparisons(shift: Image, step: np.ndarray, images: list[Image]) -> tuple[Comparison, ...]:
    """Return the two planes along the phase-encoding axis in which the tissue is deformed most."""
    axes, signs = world_order(shift.affine)
    volumes = [*(each.values / (typical_signal(each.values) or 1) for each in images), shift.values]
    stack = np.stack([volume.transpose(axes)[:: signs[0], :: signs[1], :: signs[2]] for volume in volumes])
    moved, found = np.square(np.gradient(stack[-1])).sum(axis=0) * tissue_of(stack[2]), []
    for through in {0, 1, 2} - {int(np.argmax(np.abs(step)))}:
        index = np.moveaxis(moved, through, 0).sum(axis=(1, 2)).argmax()
        planes, spacing = stack.take(index, axis=through + 1), np.delete(shift.sizes[list(axes)], through)
        found.append(Comparison(planes[:-1].reshape(2, 2, *planes.shape[1:]), planes[-1], through, spacing))
    return tuple(found)
