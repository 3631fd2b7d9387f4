"""The directions that ``--resample-to`` asks for."""

from pathlib import Path

import numpy as np

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.io.dwi.gradients import read_directions
from bids_sparsefod.io.files.numbers import read_numbers
from bids_sparsefod.model.scan.frames import fix_matrix, from_world, to_world
from bids_sparsefod.model.signal.resampling import check_targets, even_targets


def target_directions(
    resample_to: int | str | Path, affine: np.ndarray, convention: str = "bids", bvec_fix: str = ""
) -> np.ndarray:
    """Return (n, 3) unit world vectors: so many even ones, or those of a .bvec file without its b=0 entries.

    The file is read as the scan's own .bvec is: with its ``affine``, its ``convention`` and its repair.
    """
    if not isinstance(resample_to, str | Path):
        return even_targets(resample_to)
    # With no .bval to show that such an entry is b=0, leaving it out could lose a direction that was asked for.
    if not np.isfinite(read_numbers(resample_to)).all():
        raise BadDataError(f"{resample_to} holds NaN or infinity. Give unit vectors, and 0 0 0 for b=0.")
    directions = read_directions(resample_to, affine, convention)
    try:
        check_targets(directions)
    except BadDataError as error:
        raise BadDataError(f"{resample_to}: {error}") from None
    return to_world(from_world(directions, affine, convention) @ fix_matrix(bvec_fix).T, affine, convention)
