"""From b-values and vectors as scanners write them to a checked acquisition."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.model.notes import note
from bids_sparsefod.model.scan.acquisition import SHELL_TOLERANCE, Acquisition
from bids_sparsefod.model.sphere import count_axes
from bids_sparsefod.model.tensor import design_matrix

B0_THRESHOLD = 50.0  # s/mm^2
MIN_DIRECTIONS = 6  # as many as a tensor has unknowns
_LARGEST_B = 99_999.0  # s/mm^2. Ex vivo scans stay below it, and b=1000 in s/cm^2 does not.
_NO_DIRECTION = 1e-3  # A vector shorter than this is a rounded zero.
_LENGTH_TOLERANCE = 0.01  # On the logarithm of the squared length, as in MRtrix3.
_FLAT_SCHEME = 1e-3  # Smallest over largest singular value of the tensor design.
_NEAR_SHELL = 0.05  # Of a b-value that --shells names.
_LISTED = 8


@dataclass(frozen=True, eq=False)
class CheckedTable:
    """The acquisition of the volumes that are kept, their ascending indices, and what was changed on the way."""

    acquisition: Acquisition
    volumes: np.ndarray
    warnings: tuple[str, ...] = ()


def check_table(
    bvals: np.ndarray,
    vectors: np.ndarray,
    *,
    b0_threshold: float = B0_THRESHOLD,
    scale_bvals: bool = True,
    shells: Sequence[float] = (),
) -> CheckedTable:
    """Check and tidy a gradient table.

    Parameters
    ----------
    bvals : (n_volumes,) array
        In s/mm^2. Values up to and including ``b0_threshold`` become zero, whatever their vector.
    vectors : (n_volumes, 3) array
        In the axes that the results are wanted in. A weighted volume with a zero or NaN vector is dropped.
    scale_bvals : bool
        Whether vectors that are not of unit length multiply b by their squared length.
    shells : sequence of float
        If not empty, keep only the weighted volumes near these b-values.
    """
    bvals, vectors = np.array(bvals, float), np.array(vectors, float)
    if bvals.ndim != 1 or vectors.shape != (len(bvals), 3):
        raise BadDataError(
            f"There are b-values of shape {bvals.shape} and vectors of shape {vectors.shape}. "
            "Give one b-value and one x, y, z vector for each volume."
        )
    _check_units(bvals)
    lengths = np.nan_to_num(np.linalg.norm(vectors, axis=1), posinf=0)
    trace = (bvals > b0_threshold) & (lengths < _NO_DIRECTION)
    warnings = _trace_warning(trace)
    warnings += _rescale(bvals, lengths, (bvals > b0_threshold) & ~trace, scale_bvals)
    weighted = (bvals > b0_threshold) & ~trace
    _check_unweighted(bvals, weighted, trace, b0_threshold)

    directions = np.zeros_like(vectors)
    directions[weighted] = vectors[weighted] / lengths[weighted, None]
    whole = Acquisition(np.where(weighted, bvals, 0), directions)
    volumes = np.flatnonzero(~trace & _in_shells(whole, shells, b0_threshold))
    acquisition = whole.select(volumes)
    _check_directions(acquisition)
    return CheckedTable(acquisition, volumes, warnings)


def list_volumes(chosen: np.ndarray, numbers: np.ndarray | None = None) -> str:
    """Name the volumes of a boolean array in a message, by their ``numbers`` in the file if some were left out."""
    indices = np.flatnonzero(chosen) if numbers is None else numbers[chosen]
    more = f" and {len(indices) - _LISTED} more" if len(indices) > _LISTED else ""
    return f"volume{'s' * (len(indices) > 1)} {', '.join(map(str, indices[:_LISTED]))}{more} (counting from 0)"


def _check_units(bvals: np.ndarray) -> None:
    if (invalid := ~np.isfinite(bvals) | (bvals < 0)).any():
        raise BadDataError(f"The b-value is negative or not a number in {list_volumes(invalid)}. Correct it.")
    largest = bvals.max(initial=0)
    if 0 < largest <= B0_THRESHOLD:
        raise BadDataError(
            f"The largest b-value is {largest:g}, so either no volume is diffusion-weighted or the units are not "
            "s/mm^2. If they are ms/um^2, multiply the b-values by 1000."
        )
    if largest > _LARGEST_B:
        raise BadDataError(
            f"The largest b-value is {largest:g}, so the units are not s/mm^2. "
            "If they are s/m^2, divide the b-values by 1,000,000."
        )


def _trace_warning(trace: np.ndarray) -> tuple[str, ...]:
    if not trace.any():
        return ()
    return (note(f"Dropped {list_volumes(trace)}: a high b-value with no direction marks a trace image."),)


def _rescale(bvals: np.ndarray, lengths: np.ndarray, weighted: np.ndarray, scale_bvals: bool) -> tuple[str, ...]:
    """Multiply ``bvals`` in place by the squared lengths if any is far from one, and return the warning."""
    lengths = lengths[weighted]
    if np.abs(2 * np.log(lengths)).max(initial=0) <= _LENGTH_TOLERANCE:
        return ()
    found = f"The gradient vectors are not of unit length ({lengths.min():.3g} to {lengths.max():.3g})"
    if not scale_bvals:
        return (note(f"{found}. They were normalised, and the b-values were kept as given."),)
    bvals[weighted] *= lengths**2
    remedy = "If the b-values are already the true ones, pass --no-bval-scaling."
    if not B0_THRESHOLD < bvals.max() <= _LARGEST_B:
        raise BadDataError(f"{found}, which would rescale the largest b-value to {bvals.max():g} s/mm^2. {remedy}")
    return (f"{found}, so each b-value was rescaled by its vector's squared length, as MRtrix3 does. {remedy}",)


def _check_unweighted(bvals: np.ndarray, weighted: np.ndarray, trace: np.ndarray, threshold: float) -> None:
    if not (weighted | trace).all():
        return
    remedy = "Add a b=0 volume, or raise --b0-threshold if the lowest b-value stands for b=0."
    if trace.any():
        remedy += f" If {list_volumes(trace)}, with no direction, is unweighted, write its b-value as 0."
    lowest = bvals.min(initial=np.inf)
    raise BadDataError(f"There is no b=0 volume: the lowest b-value is {lowest:g}, above {threshold:g}. {remedy}")


def _in_shells(acquisition: Acquisition, shells: Sequence[float], b0_threshold: float) -> np.ndarray:
    """Return which volumes are unweighted or in a wanted shell. Listing b=0, as MRtrix3 needs, does no harm."""
    if len(shells) == 0:
        return np.ones(len(acquisition), bool)
    keep = ~acquisition.weighted
    for wanted in (b for b in shells if b > b0_threshold):
        distances = np.abs(acquisition.shell_bvals - wanted)
        if distances.min(initial=np.inf) > max(SHELL_TOLERANCE, _NEAR_SHELL * wanted):
            present = ", ".join(f"{b:.0f}" for b in acquisition.shell_bvals)
            raise BadDataError(f"There is no shell at b={wanted:g}. Give --shells some of these: {present}.")
        keep[acquisition.shells[distances.argmin()]] = True
    return keep


def count_directions(vectors: np.ndarray) -> int:
    """Return how many distinct axes there are among (n, 3) vectors of any length."""
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return count_axes((vectors / np.maximum(lengths, _NO_DIRECTION))[lengths[:, 0] >= _NO_DIRECTION])


def determines_tensor(directions: np.ndarray) -> bool:
    """Whether (n, 3) unit or zero vectors are enough, and spread enough, to fit anything to."""
    spread = np.linalg.svd(design_matrix(Acquisition(np.ones(len(directions)), directions)), compute_uv=False)
    return len(spread) == MIN_DIRECTIONS and bool(spread[-1] > _FLAT_SCHEME * spread[0])


def _check_directions(acquisition: Acquisition) -> None:
    directions = acquisition.directions[acquisition.weighted]
    if (count := count_directions(directions)) < MIN_DIRECTIONS:
        raise BadDataError(
            f"There are {count} distinct gradient directions, and at least {MIN_DIRECTIONS} are needed. "
            "Use a scan with more, and check that --shells and --b0-threshold do not leave them out."
        )
    if not determines_tensor(directions):
        raise BadDataError(
            "The gradient directions lie in one or two planes or on one cone, so they cannot tell orientations apart. "
            "Check that the vectors have their x, y and z components."
        )
