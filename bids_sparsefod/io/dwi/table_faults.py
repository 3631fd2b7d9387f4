"""Holding a gradient table against the scan that it describes, and naming the remedy that fits the fault."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from bids_sparsefod.io.dwi.gradients import StoredTable
from bids_sparsefod.io.files.nifti_reader import ImageFile
from bids_sparsefod.model.notes import note
from bids_sparsefod.model.scan.frames import CONVENTIONS, bvec_frame
from bids_sparsefod.model.scan.gradient_table import MIN_DIRECTIONS
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.table.coherence import degrees_between, find_misalignment
from bids_sparsefod.preparation.table.decay import contradicts
from bids_sparsefod.preparation.table.order import Disorder, find_disorder
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

_UNCHANGED = "Nothing was changed, so the orientations are probably wrong."
_SAME_TURN = 10.0  # degrees
_SLIGHT_SCALING = 0.1  # On the logarithm of b. The decay cannot show less.
_DIMMED = 0.85  # of the brightest volume. In a whole image, b=500 leaves about 0.65, and drift 0.95.
_SAMPLE = 100_000  # voxels


def table_warnings(
    scan: MaskedScan,
    convention: str,
    applied: str,
    *,
    is_sound: bool,
    affine: np.ndarray | None = None,
    compute: Compute = SERIAL,
) -> tuple[str, ...]:
    """Return at most one warning. ``applied`` is the --bvec-fix in use; damage would pass for a table out of order.

    ``affine`` is that of the image to which the .bvec belongs, if it is not the scan's.
    """
    affine = scan.affine if affine is None else affine
    if is_sound and (disorder := find_disorder(scan, compute)):
        return (_out_of_step(disorder),)
    found = find_misalignment(scan, bvec_frame(affine, convention), applied, compute)
    if found.rotation is not None:
        return (_rotated(found.rotation, affine, convention),)
    return (_mislabelled(found.fixes, applied),) if found.fixes else ()


def _out_of_step(disorder: Disorder) -> str:
    count, hint = abs(disorder.shift), ""
    if count:
        when = "late" if disorder.shift > 0 else "early"
        hint = f" They would fit if they were not listed {count} weighted volume{'s' * (count > 1)} too {when}."
    return (
        f"The gradient directions seem to be out of step with their volumes: they explain only "
        f"{disorder.explained:.0%} of how the signal varies with direction.{hint} {_UNCHANGED} Use the .bvec that was "
        "written with this image, and check that no step dropped, joined or reordered volumes without it."
    )


def _rotated(rotation: np.ndarray, affine: np.ndarray, convention: str) -> str:
    to_file = np.linalg.inv(bvec_frame(affine, convention))
    gaps = {other: degrees_between(rotation, bvec_frame(affine, other) @ to_file) for other in CONVENTIONS}
    nearest = min(gaps, key=gaps.__getitem__)
    remedy = "If the image was registered or resliced, use the .bvec that was rotated with it."
    if gaps[nearest] < _SAME_TURN:
        remedy = f"That is the tilt of the image's own axes: rerun with --bvec-convention {nearest}."
    found = f"rotated by about {degrees_between(rotation, np.eye(3)):.0f} degrees against the anatomy"
    return f"The gradient table seems to be {found}. {_UNCHANGED} {remedy}"


def _mislabelled(fixes: list[str], applied: str) -> str:
    fix, *rivals = fixes
    doubt = f" This scan cannot tell that fix from {' or '.join(rivals)}." if rivals else ""
    fault = "swapped" if "swap" in (fix or applied) else "flipped"
    change, remedy = (f"after {fix}", f"with --bvec-fix {fix}") if fix else (f"without {applied}", "without --bvec-fix")
    return (
        f"The gradient table seems to have a {fault} axis: fibres are clearly more coherent {change}. {_UNCHANGED} "
        f"Check them, and rerun {remedy} to correct them.{doubt}"
    )


def normalised_if_true(
    tables: Sequence[StoredTable], images: Sequence[ImageFile], b0_threshold: float
) -> list[StoredTable] | None:
    """Return the tables with unit vectors, if the signal shows that scaled vectors stand beside true b-values.

    The images are read only if the vectors' lengths would change a b-value enough to show.
    """
    bvals = np.concatenate([table.bvals for table in tables])
    squares = np.square(np.concatenate([table.vectors for table in tables])).sum(axis=1)
    unweighted = bvals <= b0_threshold
    weighted = ~unweighted & np.isfinite(bvals) & (squares > 1e-6)
    if not unweighted.any() or np.abs(np.log(squares[weighted])).max(initial=0) < _SLIGHT_SCALING:
        return None
    given, used = np.where(weighted, bvals, 0), weighted | unweighted
    levels = _tissue_levels(images, weighted)
    if levels is None or not contradicts((given * squares)[used], given[used], levels[used]):
        return None
    lengths = np.sqrt(squares[weighted])
    message = (
        f"The gradient vectors are not of unit length ({lengths.min():.3g} to {lengths.max():.3g}), but the signal's "
        "decay shows that the b-values are already the true ones. They were kept as given, as with --no-bval-scaling."
    )
    first, *others = (replace(table, vectors=_unit(table.vectors)) for table in tables)
    return [replace(first, warnings=(*first.warnings, note(message))), *others]


def _unit(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(lengths > 1e-3, lengths, 1)


def _tissue_levels(images: Sequence[ImageFile], weighted: np.ndarray) -> np.ndarray | None:
    """Return each volume's mean over the voxels that weighting leaves bright, which are neither air nor fluid."""
    volumes = (volume.ravel(order="F") for volume in chain.from_iterable(image.volumes() for image in images))
    signal = np.stack([volume[:: len(volume) // _SAMPLE + 1].copy() for volume in volumes], axis=1)
    signal = np.maximum(signal[np.isfinite(signal).all(axis=1)], 0)
    level = signal[:, weighted].mean(axis=1, dtype=float)
    if not level.any():
        return None
    return signal[level >= 0.99 * np.average(level, weights=level)].mean(axis=0, dtype=float) + 1e-30


def has_blank_table(bvals: np.ndarray, image: ImageFile) -> bool:
    """Whether every b-value is zero, though enough volumes for a fit are as dark as weighted ones."""
    if bvals.any() or image.n_volumes <= MIN_DIRECTIONS:
        return False
    levels = np.array([np.nan_to_num(volume, posinf=0, neginf=0).mean() for volume in image.volumes()])
    return bool(np.count_nonzero(levels < _DIMMED * levels.max()) >= MIN_DIRECTIONS)
