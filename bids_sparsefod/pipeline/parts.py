"""What a scan that was joined from parts needs beside the rest."""

from pathlib import Path

import numpy as np

from bids_sparsefod.io.dwi.checking import CheckedScan

_GAIN_TOLERANCE = 0.05


def match_gains(checked: CheckedScan, signal: np.ndarray) -> tuple[str, ...]:
    """Scale the parts of a split scan, in place, to the same b=0 signal: the receiver may be tuned anew for each."""
    if len(checked.images) == 1:
        return ()
    edges = np.searchsorted(checked.volumes, np.cumsum([0] + [image.n_volumes for image in checked.images]))
    warnings, reference = [], None
    for image, start, stop in zip(checked.images, edges, edges[1:], strict=False):
        unweighted = signal[:, start:stop][:, ~checked.acquisition.weighted[start:stop]]
        usable = unweighted[np.isfinite(unweighted) & (unweighted > 0)]
        if not len(usable):
            continue
        level = float(np.percentile(usable, 90))  # Tissue even with no mask, and no spike.
        reference = reference or level
        if abs(level / reference - 1) > _GAIN_TOLERANCE:
            signal[:, start:stop] *= reference / level
            warnings.append(
                f"{Path(image.path).name} was scaled by {reference / level:.3g} to match the first part's b=0."
            )
    return tuple(warnings)
