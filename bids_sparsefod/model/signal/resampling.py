"""The directions that a shell can be recovered from, and those that it is recovered at."""

import numpy as np

from bids_sparsefod.errors import BadDataError, UsageError
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.gradient_table import MIN_DIRECTIONS
from bids_sparsefod.model.sphere import count_axes, even_axes

MAX_DIRECTIONS = 1000
_MAX_CONDITION = 50.0  # of the six quadratics at the directions; even directions give 1.6


def check_shells(acquisition: Acquisition) -> None:
    """Refuse a scan with a shell whose signal cannot be recovered over the whole sphere."""
    if not acquisition.shells:
        raise BadDataError("There is no diffusion-weighted volume to recover a signal from. Check the b-values.")
    faults = [_coverage_fault(acquisition.directions[shell]) for shell in acquisition.shells]
    usable = [f"{bval:.0f}" for bval, fault in zip(acquisition.shell_bvals, faults, strict=True) if not fault]
    remedy = f"Keep the other shells with --shells {' '.join(usable)}" if usable else "Use a scan with more directions"
    for bval, fault in zip(acquisition.shell_bvals, faults, strict=True):
        if fault:
            raise BadDataError(
                f"The shell at b={bval:.0f} has {fault}, so its signal cannot be recovered. {remedy}, "
                "or choose a fibre method, which fits all shells together."
            )


def even_targets(count: int) -> np.ndarray:
    """Return (count, 3) evenly spread unit vectors to recover a scan at."""
    if not MIN_DIRECTIONS <= count <= MAX_DIRECTIONS:
        raise UsageError(
            f"--resample-to {count} is not a usable number of directions. "
            f"Give {MIN_DIRECTIONS} to {MAX_DIRECTIONS}, or a .bvec file."
        )
    return even_axes(count)


def check_targets(directions: np.ndarray) -> None:
    """Refuse (n, 3) unit vectors that would not make a usable scan."""
    fault = f"{len(directions)} directions" if len(directions) > MAX_DIRECTIONS else _coverage_fault(directions)
    if fault:
        raise BadDataError(
            f"The target scheme has {fault}. Give --resample-to {MIN_DIRECTIONS} to {MAX_DIRECTIONS} directions "
            "that are spread over the sphere, or just their number."
        )


def target_acquisition(shell_bvals: np.ndarray, directions: np.ndarray) -> Acquisition:
    """Return the table of one b=0 volume followed by the same (n, 3) unit world vectors on each shell."""
    return Acquisition(
        np.concatenate([[0.0], np.repeat(shell_bvals, len(directions))]),
        np.vstack([np.zeros(3), np.tile(directions, (len(shell_bvals), 1))]),
    )


def _coverage_fault(directions: np.ndarray) -> str | None:
    """Say why unit vectors do not even determine a tensor, if they do not."""
    count = count_axes(directions)
    if count < MIN_DIRECTIONS:
        return f"too few directions ({count} distinct, and at least {MIN_DIRECTIONS} are needed)"
    products = (directions[:, :, None] * directions[:, None, :]).reshape(-1, 9)
    strengths = np.linalg.svd(products, compute_uv=False)
    if strengths[0] > _MAX_CONDITION * strengths[MIN_DIRECTIONS - 1]:
        return "directions that all lie near one cone or one or two planes"
    return None
