"""Scores of an estimate against a reference, as maps and as summaries."""

from dataclasses import dataclass

import numpy as np

from bids_sparsefod.errors import BadDataError, UsageError
from bids_sparsefod.evaluation.phantom import Label, Phantom
from bids_sparsefod.evaluation.voxel_scores import COLUMNS, score_voxels
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

Summary = dict[str, float | None]

_EMD_TERMS = ("emd_orientation", "emd_total", "emd_sparsity")
_CHUNK = 8192


@dataclass(frozen=True)
class Metric:
    """What a map holds, and how its mean is printed: a percentage is that of the voxels whose map is one."""

    description: str
    unit: str
    decimals: int

    def mean(self, values: np.ndarray) -> float | None:
        """Return the rounded mean of the values that are not NaN, or None if there are none."""
        defined = values[~np.isnan(values)]
        scale = 100 if self.unit == "%" else 1
        return round(scale * float(defined.mean()), self.decimals) if defined.size else None


PEAK_METRICS = {
    "success": Metric("Every peak of either side has one of the other within 20 degrees", "%", 1),
    "exact": Metric("Success, with as many peaks as reference fibres", "%", 1),
    "matched": Metric("Mean angle of pairs matched closest first", "degrees", 2),
    "nearest": Metric("Mean angle from each reference fibre to its nearest peak", "degrees", 2),
    "false_positives": Metric("Peaks with no reference fibre within 20 degrees", "", 3),
    "false_negatives": Metric("Reference fibres with no peak within 20 degrees", "", 3),
    "fraction_error": Metric("Share of the fibre volume that matched pairs disagree on", "", 4),
    "emd": Metric("Earth Mover's metric D_F, the sum of its three terms", "", 4),
    "emd_orientation": Metric("D_o: mean angle in radians through which fibre volume is moved", "", 4),
    "emd_total": Metric("D_v: difference in total fibre volume, times the widest angle", "", 4),
    "emd_sparsity": Metric("D_s: difference in entropy, times the larger total", "", 4),
}
NMSE = Metric("Squared error of the diffusion-weighted signal over the reference's squared norm", "", 6)
THIN_KEPT = Metric("Voxels of a one-voxel-thin bundle with a peak within 20 degrees of it", "%", 1)
FALSE_FIBRES = Metric("Voxels of pure grey matter or free water with any peak", "%", 1)


@dataclass(frozen=True, eq=False)
class PeakScores:
    """A float64 map for each metric, shaped like the voxels that were given.

    Voxels with no reference fibre hold NaN, and so does ``matched`` where there is no peak.
    """

    maps: dict[str, np.ndarray]

    def summary(self) -> Summary:
        """Return each map's rounded mean, or None if it has no value, and the number of voxels scored."""
        means = {name: metric.mean(self.maps[name]) for name, metric in PEAK_METRICS.items()}
        return means | {"n_voxels": int(np.isfinite(self.maps["success"]).sum())}


def score_peaks(
    estimate: np.ndarray,
    reference: np.ndarray,
    *,
    relative: float = 0.0,
    normalize: bool = False,
    compute: Compute = SERIAL,
) -> PeakScores:
    """Compare two arrays of peaks in one frame by every metric.

    Parameters
    ----------
    estimate, reference : (..., k, 3) arrays
        Of the same voxels, each with its own ``k``. An absent peak is zeros or NaN; signs and order do not matter.
    relative : float
        Estimated peaks shorter than this share of their voxel's longest are ignored.
    normalize : bool
        Whether to scale each voxel's peaks to a total length of one, for ``emd`` on lengths that are not fractions.

    Examples
    --------
    >>> import numpy as np
    >>> from bids_sparsefod import score_peaks
    >>> reference = np.array([[[0.5, 0, 0], [0, 0.5, 0]]])  # one voxel with two fibres
    >>> summary = score_peaks(reference[:, :1], reference).summary()  # an estimate that misses the second
    >>> summary["false_negatives"], summary["nearest"]
    (1.0, 45.0)
    """
    estimate, reference = np.asarray(estimate), np.asarray(reference)
    _check(estimate, reference, relative)
    grid = reference.shape[:-2]
    found, true = (peaks.reshape(int(np.prod(grid)), *peaks.shape[-2:]) for peaks in (estimate, reference))
    rows = np.flatnonzero((np.abs(true) > 0).any(axis=(1, 2)))
    table = np.full((len(COLUMNS), len(true)), np.nan)

    def score_chunk(start: int, stop: int) -> None:
        chunk, scores = rows[start:stop], np.empty((stop - start, len(COLUMNS)))
        score_voxels(_prepare(found[chunk], relative, normalize), _prepare(true[chunk], 0.0, normalize), scores)
        table[:, chunk] = scores.T

    compute.map_chunks(score_chunk, len(rows), chunk=_CHUNK)
    maps = {name: values.reshape(grid) for name, values in zip(COLUMNS, table, strict=True)}
    maps["emd"] = np.sum([maps[term] for term in _EMD_TERMS], axis=0)
    return PeakScores({name: maps[name] for name in PEAK_METRICS})


def score_phantom(peaks: np.ndarray, phantom: Phantom, *, relative: float = 0.0, compute: Compute = SERIAL) -> Summary:
    """Return the summary of (n, k, 3) peaks against a phantom's truth, with ``thin_kept`` and ``false_fibres``."""
    summary = score_peaks(peaks, phantom.peaks, relative=relative, compute=compute).summary()
    thin_missed = score_peaks(peaks, phantom.thin[:, None], relative=relative).maps["false_negatives"]
    pure = np.isin(phantom.labels, (Label.GREY, Label.FREE))
    return summary | {
        "thin_kept": THIN_KEPT.mean(1 - thin_missed),
        "false_fibres": FALSE_FIBRES.mean((np.abs(peaks[pure]) > 0).any(axis=(1, 2))),
    }


def signal_nmse(estimate: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return ``||estimate - reference||^2 / ||reference||^2`` over the last axis; NaN where the reference is zero.

    Examples
    --------
    >>> import numpy as np
    >>> from bids_sparsefod import signal_nmse
    >>> signal_nmse(np.array([[3.0, 5.0]]), np.array([[3.0, 4.0]])).round(2).tolist()
    [0.04]
    """
    if np.shape(estimate) != np.shape(reference):
        raise BadDataError(
            f"The estimate's shape is {np.shape(estimate)} and the reference's {np.shape(reference)}. "
            "Give signals of the same voxels and volumes."
        )
    difference = np.subtract(estimate, reference, dtype=np.result_type(estimate, reference, np.float32))
    error, power = (np.einsum("...i,...i", signal, signal, dtype=float) for signal in (difference, reference))
    return np.divide(error, power, out=np.full(np.shape(power), np.nan), where=power > 0)


def _check(estimate: np.ndarray, reference: np.ndarray, relative: float) -> None:
    if not 0 <= relative <= 1:
        raise UsageError(f"The relative threshold is {relative:g}. Give a share of the longest peak, from 0 to 1.")
    triplets = all(peaks.ndim >= 2 and peaks.shape[-1] == 3 for peaks in (estimate, reference))
    if not triplets or estimate.shape[:-2] != reference.shape[:-2]:
        raise BadDataError(
            f"The estimate's shape is {estimate.shape} and the reference's {reference.shape}. "
            "Give peaks of the same voxels, shaped (..., peak, 3)."
        )


def _prepare(peaks: np.ndarray, relative: float, normalize: bool) -> np.ndarray:
    """Return (n, k, 3) float64 peaks with zeros for those that are absent or weak."""
    if np.isinf(peaks).any():
        raise BadDataError("Some peaks are infinitely long. Mark an absent peak with zeros or NaN.")
    peaks = np.nan_to_num(peaks.astype(float, order="C"), copy=False)
    lengths = np.linalg.norm(peaks, axis=2, keepdims=True)
    kept = lengths >= relative * lengths.max(axis=1, keepdims=True, initial=0)
    if normalize:
        totals = (lengths * kept).sum(axis=1, keepdims=True)
        peaks /= np.where(totals > 0, totals, 1)
    return peaks * kept
