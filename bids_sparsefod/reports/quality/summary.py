"""A few numbers that describe a result. They go into its sidecars, where the verdict and the group level read them."""

import numpy as np

from bids_sparsefod.io.derivatives.maps import Maps

_MM3_PER_ML = 1000


def summarise_maps(maps: Maps) -> dict[str, float]:
    """Return summaries over the mask of whichever images ``maps`` holds. Shares are fractions of the mask's voxels."""
    images = maps.images
    summary = {"MaskVolume": np.count_nonzero(maps.mask) * abs(np.linalg.det(maps.affine[:3, :3])) / _MM3_PER_ML}
    if "peaks" in images:
        counts = images["peaks"].reshape(len(images["peaks"]), -1, 3).any(axis=-1).sum(axis=1)
        summary |= {
            "NoFibreShare": np.mean(counts == 0),
            "OneFibreShare": np.mean(counts == 1),
            "CrossingShare": np.mean(counts > 1),
            "ThreeOrMoreShare": np.mean(counts > 2),
        }
        if "uncertainty" in images and counts.any():
            summary["MedianUncertainty"] = np.median(images["uncertainty"][counts > 0, 0])
    if "fractions" in images:
        means = images["fractions"].mean(axis=0, dtype=float)
        summary |= dict(zip(("MeanFibreFraction", "MeanGreyFraction", "MeanFreeFraction"), means, strict=True))
    if "density" in images:
        summary["MeanFibreDensity"] = images["density"][:, 0].mean(dtype=float)
    if "nonzeros" in images:
        summary["MeanNonZeros"] = images["nonzeros"].mean()
    for param, key in (("residual", "MedianResidual"), ("fa", "MedianFA"), ("md", "MedianMD")):
        if param in images:
            summary[key] = np.median(images[param])
    return {key: float(f"{value:.6g}") for key, value in summary.items() if np.isfinite(value)}
