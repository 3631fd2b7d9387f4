"""What a scan that was joined from parts needs beside the rest: their places, their gains and their own tables."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bids_sparsefod.io.dwi.checking import CheckedScan
from bids_sparsefod.io.dwi.field_maps import read_volume
from bids_sparsefod.io.dwi.table_faults import table_warnings
from bids_sparsefod.io.files.nifti_reader import Grid
from bids_sparsefod.model.robust import MAD_TO_SD
from bids_sparsefod.model.scan.gradient_table import determines_tensor
from bids_sparsefod.preparation.brightness import self_weighted_quantile
from bids_sparsefod.preparation.damage.screening import Screened
from bids_sparsefod.solvers.kernels.compute import Compute

if TYPE_CHECKING:
    from bids_sparsefod.preparation.geometry.field.images import Image

_NOTABLE_GAIN = 0.05  # A smaller change is evened out too, since it would pass for anisotropy, but without a word.
_SPIKES = 99  # percentile
_DARK = 0.3  # of the typical signal
_CLEAR = 4.0  # standard errors


def positioned(checked: CheckedScan, grid: Grid) -> np.ndarray:
    """Return the affine from any grid's indices to positions: in mm from the middle of the scan's grid."""
    affine = grid.affine.copy()
    affine[:3, 3] -= checked.grid.affine[:3] @ np.r_[np.subtract(checked.grid.shape, 1) / 2, 1]
    return affine


def first_b0(checked: CheckedScan, part: int) -> "Image | None":
    """Return a part's first unweighted volume as it was acquired, if it has one."""
    from bids_sparsefod.preparation.geometry.field.images import Image

    numbers = checked.volumes[(checked.parts == part) & ~checked.acquisition.weighted]
    if not len(numbers):
        return None
    image, before = checked.images[part], sum(each.n_volumes for each in checked.images[:part])
    return Image(read_volume(image, int(numbers[0]) - before).clip(0), positioned(checked, image.grid))


def part_gains(checked: CheckedScan, unweighted: np.ndarray) -> np.ndarray:
    """Return the (n_parts,) factors that give the parts one b=0 signal: the receiver may be tuned anew for each.

    ``unweighted`` is the (n_voxels, n_b0) signal of the mask.
    """
    gains, reference, parts = np.ones(len(checked.images)), None, checked.parts[~checked.acquisition.weighted]
    for part in np.unique(parts):
        own = unweighted[:, parts == part].mean(axis=1)
        reference = own if reference is None else reference
        if (usable := np.isfinite(own + reference) & (own > 0) & (reference > 0)).any():
            gains[part] = _ratio_in_tissue(reference[usable], own[usable])
    return gains


def _ratio_in_tissue(first: np.ndarray, second: np.ndarray) -> float:
    """Return the typical ratio of two (n,) b=0 signals away from air and fluid; one if chance explains it."""
    level, ratios = np.sqrt(first) * np.sqrt(second), np.log(first / second)
    typical = self_weighted_quantile(np.minimum(level, np.percentile(level, _SPIKES, method="lower")), 0.5)
    ratios = ratios[(level > _DARK * typical) & (level <= typical)]
    middle = np.median(ratios)
    error = MAD_TO_SD * np.median(np.abs(ratios - middle)) / np.sqrt(len(ratios))
    return float(np.exp(middle)) if abs(middle) > _CLEAR * error else 1.0


def match_gains(checked: CheckedScan, signal: np.ndarray) -> tuple[str, ...]:
    """Scale the (n_voxels, n_volumes) signal by :func:`part_gains`, in place, and say so."""
    if len(checked.images) == 1:
        return ()
    gains = part_gains(checked, signal[:, ~checked.acquisition.weighted])
    signal *= gains[checked.parts].astype(np.float32)
    return tuple(
        f"{Path(image.path).name} was scaled by {gain:.3g} to match the first part's b=0."
        for image, gain in zip(checked.images, gains, strict=True)
        if abs(gain - 1) > _NOTABLE_GAIN
    )


def check_tables(checked: CheckedScan, screened: Screened, compute: Compute) -> tuple[str, ...]:
    """Hold each part's gradient table against the anatomy, since a sound part would hide another's fault."""
    scan, parts = screened.scan, checked.parts[np.isin(checked.volumes, screened.volumes)]
    weighted, found = scan.acquisition.weighted, {}

    def check(volumes: np.ndarray | None, affine: np.ndarray) -> tuple[str, ...]:
        some = scan if volumes is None else scan.select(np.flatnonzero(volumes))
        fix = checked.settings.bvec_fix
        return table_warnings(some, checked.convention, fix, is_sound=screened.is_sound, compute=compute, affine=affine)

    for part, image in enumerate(checked.images if len(set(parts[weighted])) > 1 else ()):
        if determines_tensor(scan.acquisition.directions[weighted & (parts == part)]):
            found[Path(image.path).name] = check(~weighted | (parts == part), image.grid.affine)
    if len(set(found.values())) > 1:
        only = "--bvec-fix changes every part, so if the others are right, correct this part's .bvec instead."
        return tuple(f"In {name}: {warning} {only}" for name, warnings in found.items() for warning in warnings)
    return check(None, scan.affine) or next(iter(found.values()), ())
