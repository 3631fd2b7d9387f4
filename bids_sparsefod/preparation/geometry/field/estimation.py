"""A scan's field from each kind of evidence, and whether that evidence bears it out.

A wrong correction is worse than none, so each function raises :class:`Unfit` unless the field helps.
"""

from dataclasses import replace

import numpy as np

from bids_sparsefod.model.scan.frames import voxel_axes
from bids_sparsefod.model.scan.phase_encoding import Encoding
from bids_sparsefod.preparation.geometry.field.estimates import Comparison, Field
from bids_sparsefod.preparation.geometry.field.images import Image
from bids_sparsefod.preparation.geometry.field.pair import PairFit, fit_pair
from bids_sparsefod.preparation.geometry.registration.between_shells import Match, match_images
from bids_sparsefod.preparation.geometry.registration.pyramid import build_pyramid, world_order
from bids_sparsefod.preparation.geometry.registration.tissue import tissue_of, typical_signal
from bids_sparsefod.solvers.kernels.compute import Compute

_LEAST_OVERLAP = 0.5  # of the scan's tissue
_LEAST_SHIFT = 0.25  # voxels, in the hundredth of the tissue that is shifted most
_SAME_HEAD = 0.5  # agreement of a corrected pair
_LEAST_LIKENESS = 0.12  # Unrelated images reach about 0.07.
_ROUNDS = 2  # of placing a head and correcting it in turn
_SETTLED = 0.5  # mm: the largest standard error of position that is acted on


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
    tissue, voxel = tissue_of(first.values), float(np.max(np.abs(steps[0] @ first.affine[:3, :3])))
    if _spread(fit, tissue) < _LEAST_SHIFT * voxel:
        raise Unfit("the two images are distorted alike, as if they had one polarity or had been corrected already")
    raw = first, second.onto(first, fit.pose)
    corrected = first.corrected(fit.shift, steps[0]), second.corrected(fit.shift, steps[1], fit.pose)
    before, after = (_match(*pair, compute).likeness for pair in (raw, corrected))
    if 0 < after < _SAME_HEAD:
        raise Unfit(f"the two images still differ after it (their agreement is {after:.2f}), as if of different heads")
    return _judged(fit.shift, steps[0], raw, corrected, before, after)


def _steps(own: Encoding, other: Encoding) -> np.ndarray:
    return np.array([own.direction, own.step_of(other, unknown="opposite")])


def _spread(fit: PairFit, tissue: np.ndarray) -> float:
    """Return the large shifts in mm, less the common one that a movement of the head would cause too."""
    shifts = fit.shift.values[tissue]
    return float(np.percentile(np.abs(shifts - np.median(shifts)), 99))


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
        pose, after = (pose @ np.linalg.inv(match.transform) if _is_settled(match) else pose), match.likeness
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
        return (pose @ match.transform, match.likeness) if _is_settled(match) else (pose, 0.0)

    starts = [np.eye(4)] + [with_grid] * (not np.allclose(with_grid, np.eye(4), atol=0.01))
    return refined(max(map(refined, starts), key=lambda found: found[1])[0])[0]


def _is_settled(match: Match) -> bool:
    return match.likeness > _LEAST_LIKENESS and match.uncertainty < _SETTLED


def _match(first: Image, second: Image, compute: Compute) -> Match:
    """Align two images on the scan's grid. Their contrasts may differ."""
    groups = [np.array([0]), np.array([1])]
    levels = build_pyramid([first.values, second.values], first.shape, first.affine, groups, compute).levels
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
    """Return the two planes along the phase-encoding axis in which most tissue is shifted furthest."""
    axes, signs = world_order(shift.affine)
    volumes = [*(each.values / (typical_signal(each.values) or 1) for each in images), shift.values]
    stack = np.stack([volume.transpose(axes)[:: signs[0], :: signs[1], :: signs[2]] for volume in volumes])
    moved, found = np.abs(stack[-1]) * tissue_of(stack[2]), []
    for through in {0, 1, 2} - {int(np.argmax(np.abs(step)))}:
        index = np.moveaxis(moved, through, 0).sum(axis=(1, 2)).argmax()
        planes, spacing = stack.take(index, axis=through + 1), np.delete(shift.sizes[list(axes)], through)
        found.append(Comparison(planes[:-1].reshape(2, 2, *planes.shape[1:]), planes[-1], through, spacing))
    return tuple(found)
