"""From an atlas and an FOD to the numbers of each bundle, with none where they cannot be trusted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bids_sparsefod.model.fibres.fixels import find_fixels
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute
from bids_sparsefod.tracts.bundle import Bundle
from bids_sparsefod.tracts.field import shape_field
from bids_sparsefod.tracts.placement import Placement, place_atlas
from bids_sparsefod.tracts.sampling import Sample, Tissue, sample_bundle, sampled_voxels

LEAST_COVERAGE = 0.8
LEAST_AGREEMENT = 0.6  # In a real head, nine bundles in ten have over 0.7.
_FEWEST_VOXELS = 100
_LEAST_CROSS_SECTION = 4.5  # voxels: twice what a single streamline samples

_LEAST_MATCH = 0.3  # Real heads have about 0.45, and about 0.25 under an atlas that faces the wrong way.
_CLOSEST_RIVAL = 0.7
_LEAST_SPAN = 0.5  # A smaller atlas finds fibres that suit it anywhere.
_FEWEST_SOUND = 0.5  # share of the bundles in the scan that agree with it

THIN, UNCOVERED, MISPLACED, NO_FIT = "thin", "uncovered", "misplaced", "unfitted"


@dataclass(frozen=True, eq=False)
class Tract:
    """One bundle in one scan. Each array has the whole bundle's value, and then those along its profile.

    Attributes
    ----------
    values : dict
        "density" and each map's name, to (1 + PROFILE_POINTS,) means that are NaN where they cannot be trusted.
    coverage, agreement : (1 + PROFILE_POINTS,) array
        As in ``Sample``.
    fault : str or None
        Why the bundle has no values.
    """

    name: str
    values: dict[str, np.ndarray]
    coverage: np.ndarray
    agreement: np.ndarray
    fault: str | None


@dataclass(frozen=True, eq=False)
class Tracts:
    """An atlas in one scan. If there is a ``misfit``, it says why no bundle has values."""

    placement: Placement
    tracts: tuple[Tract, ...]
    misfit: str | None


def measure_tracts(
    bundles: Sequence[Bundle],
    harmonics: np.ndarray,
    mask: np.ndarray,
    affine: np.ndarray,
    maps: Mapping[str, np.ndarray],
    compute: Compute = SERIAL,
) -> Tracts:
    """Lay the bundles on an FOD, and measure them.

    Parameters
    ----------
    harmonics : (n_voxels, n_coefficients) array
        The FODs of ``np.nonzero(mask)``, in MRtrix3's basis and world axes.
    maps
        (n_voxels,) values to average along the bundles, by name.
    """
    placement = place_atlas(bundles, shape_field(harmonics, mask, affine), compute)
    rows = np.full(mask.shape, -1, np.int32)
    rows[mask] = np.arange(len(harmonics))
    columns = np.array(list(maps.values()), np.float32).reshape(len(maps), len(harmonics)).T.copy()
    moved = compute.run_all([partial(placement.warp.move, bundle.lines) for bundle in bundles])
    # Cutting FODs into lobes is the slowest part, and an empty FOD is passed over.
    reached = sampled_voxels(moved, mask.shape, affine)[mask]
    tissue = Tissue(rows, affine, find_fixels(harmonics * reached[:, None], compute), columns)
    pairs = zip(moved, bundles, strict=True)
    samples = compute.run_all([partial(sample_bundle, lines, bundle.stations, tissue) for lines, bundle in pairs])
    faults = [_fault(each, np.cbrt(abs(np.linalg.det(affine)))) for each in samples]
    misfit = _misfit(placement, faults)
    tracts = (
        _tract(bundle.name, each, list(maps), NO_FIT if misfit else fault)
        for bundle, each, fault in zip(bundles, samples, faults, strict=True)
    )
    return Tracts(placement, tuple(tracts), misfit)


def _fault(sample: Sample, voxel_size: float) -> str | None:
    """A thin bundle's mean depends on a few voxels, and on just where it is laid: it gives false findings."""
    if not sample.coverage[0] >= LEAST_COVERAGE:
        return UNCOVERED
    if sample.n_voxels < max(_FEWEST_VOXELS, _LEAST_CROSS_SECTION * sample.length / voxel_size):
        return THIN
    return None if sample.agreement[0] >= LEAST_AGREEMENT else MISPLACED


def _misfit(placement: Placement, faults: list[str | None]) -> str | None:
    if set(faults) == {UNCOVERED}:
        return "none of its bundles lies within the scan"
    if placement.match < _LEAST_MATCH:
        return f"its match to the fibres is {placement.match:.2f}, where {_LEAST_MATCH:.2f} is needed"
    if placement.span < _LEAST_SPAN:
        return f"it spans only {placement.span:.0%} of the head"
    if placement.rival > _CLOSEST_RIVAL:
        return "it matches the fibres almost as well in another place"
    if faults.count(None) < _FEWEST_SOUND * (faults.count(None) + faults.count(MISPLACED)):
        return "most of its bundles run across the fibres"
    return None


def _tract(name: str, sample: Sample, map_names: list[str], fault: str | None) -> Tract:
    """A point of a profile is not judged by its agreement, which a lesion there would lower."""
    trusted = (sample.coverage >= LEAST_COVERAGE) & (fault is None)
    values = {"density": sample.density, **dict(zip(map_names, sample.maps.T, strict=True))}
    kept = {key: np.where(trusted, each, np.nan) for key, each in values.items()}
    return Tract(name, kept, sample.coverage, sample.agreement, fault)
