"""The noise level of a scan, from how its signals vary within small patches.

Anatomy fills only a few principal components of a patch's signals, and the others follow the Marchenko-Pastur law of
pure noise. This needs neither repeated volumes, nor air, nor more directions than a model has unknowns.

Preprocessing makes neighbours share their noise, which a patch then takes for anatomy. The noise has not gone: the
fit would pool it in vain, and its floor stays in the magnitudes. So the level is raised towards the raw scan's.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.model.notes import note
from bids_sparsefod.model.rician import rician_variance, signal_from_mean
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.model.scan.neighbours import block_offsets, spread_rows
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

ASSUMED_SNR = 30.0

_PATCHES = 1500
_PATCH_VOXELS = 27
_PATCH_REACH = 2  # voxels; lets a single slice fill most of a patch
_SMALLEST_PATCH = 6
_HIGHEST_SNR = 300.0  # Noise-free simulations still need a positive level.
_POSSIBLE_SNR = (0.2, 1e4)  # over the whole mask, with a level that is given
_SMOOTHING = 0.07  # of the mask's longest side
_LEAST_SMOOTHING = 4.0  # voxels
_LARGEST_RATIO = 3.0  # between the local level and the typical one

_PROBES = 300  # patches for each test of preprocessing
# A correction sets in gradually over each range, which starts just above what raw scans show.
_SHARED = (0.21, 0.25)  # correlation of neighbours' noise, along the axis where it is least
_HIDDEN = (1.55, 1.8)  # level in patches of every second voxel, over that in whole patches
_LEAST_CORRECTION = 1.15  # Less changes no fibre, and is not worth a note.
_ENOUGH_VOLUMES = 10  # With fewer, anatomy leaks into the level, and each one missing moves the ranges up by:
_LEAK = 0.06
_ALIGNMENT_SHARES = 0.14  # Our own resampling correlates neighbours by the variance that it takes, up to this.
_DENOISED_GAIN = 1.3  # Even distant voxels show only part of the noise that a denoiser was given.
_MOST_DISAGREEMENT = 5.0  # After denoising, the estimate can be a quarter of the truth.

_UNKNOWN = f"There are too few voxels to measure the noise, so an SNR of {ASSUMED_SNR:g} is assumed."
_CORRECTED = note(
    "Neighbouring voxels share their noise, as after denoising, smoothing or resampling, so its level was raised "
    "{:.1f} times and the SNR is rough. If you know the level before preprocessing, give it with --noise."
)
_AT_ODDS = (
    "The noise level was given as {:.3g}, but the scan suggests {:.3g}. "
    "Check that it is a standard deviation, and that the scan has not been rescaled since it was measured."
)


@dataclass(frozen=True, eq=False)
class Noise:
    """The standard deviation of the noise is ``sigma * profile``.

    Attributes
    ----------
    sigma : float
        The typical level, in the scan's intensity units.
    profile : (n_voxels,) float32 array
        Smooth and near one. Coil arrays make the middle of the head noisier than its rim.
    measured : bool
        False if there were too few voxels, and ``sigma`` comes from ``ASSUMED_SNR``.
    correction : float or None
        By how much ``sigma`` was raised because neighbours share their noise. One for a raw scan; None if given.
    """

    sigma: float
    profile: np.ndarray
    measured: bool = True
    correction: float | None = 1.0


def choose_noise(scan: MaskedScan, level: float | np.ndarray | None, compute: Compute) -> tuple[Noise, list[str]]:
    """Return the noise that is given, as one level or (n_voxels,), or else estimated; and what to tell the user."""
    noise, warnings = _acquired_noise(scan, level, compute)
    return noise if scan.stretch is None else replace(noise, profile=noise.profile * scan.stretch[scan.mask]), warnings


def _acquired_noise(scan: MaskedScan, level: float | np.ndarray | None, compute: Compute) -> tuple[Noise, list[str]]:
    """Before its stretch was undone, the scan's noise was smooth, and a level that is given was true."""
    found = estimate_noise(scan, compute)
    if level is not None:
        given = _given_noise(level, scan)
        at_odds = found.measured and not 1 / _MOST_DISAGREEMENT < given.sigma / found.sigma < _MOST_DISAGREEMENT
        return given, [_AT_ODDS.format(given.sigma, found.sigma)] if at_odds else []
    if not found.measured:
        return found, [_UNKNOWN]
    return found, [] if found.correction == 1 else [_CORRECTED.format(found.correction)]


def _given_noise(level: float | np.ndarray, scan: MaskedScan) -> Noise:
    sigma, typical_s0 = float(np.median(level)), float(np.median(scan.s0))
    if not _POSSIBLE_SNR[0] * sigma <= typical_s0 <= _POSSIBLE_SNR[1] * sigma:
        raise BadDataError(
            f"The noise level {sigma:.3g} cannot be that of a scan whose b=0 signal is about {typical_s0:.3g}. "
            "Give the standard deviation in the image's own units, or let it be estimated."
        )
    return Noise(sigma, np.full(len(scan), level / sigma, np.float32), correction=None)


def estimate_noise(scan: MaskedScan, compute: Compute = SERIAL) -> Noise:
    """Estimate the Gaussian noise that underlies the scan's magnitudes."""
    typical_s0, flat = float(np.median(scan.s0)), np.ones(len(scan), np.float32)
    if len(scan) < _SMALLEST_PATCH:
        return Noise(typical_s0 / ASSUMED_SNR, flat, measured=False)
    patches, lowest = _Patches(scan), typical_s0 / _HIGHEST_SNR
    rows = patches.rows(_PATCHES)[0]
    scattered = rows.shape[1] < _SMALLEST_PATCH
    if scattered:  # Voxels that are not neighbours still share most principal components.
        rows, size = spread_rows(scan, _PATCHES), min(len(scan), _PATCH_VOXELS)
        rows = rows[: len(rows) - len(rows) % size].reshape(-1, size)

    def measure(start: int, stop: int) -> np.ndarray:
        return _patch_levels(patches.signal(rows[start:stop]), lowest, scan.floor)

    levels = np.concatenate(compute.map_chunks(measure, len(rows), chunk=_PATCHES // 8))
    sigma = float(np.median(levels))
    if scattered:
        return Noise(sigma / scan.noise_kept, flat)
    leak = _LEAK * max(_ENOUGH_VOLUMES - int(scan.acquisition.weighted.sum()), 0)
    smoothing, denoising = compute.run_all([
        lambda: _smoothing_correction(patches, lowest, leak + min(1 - scan.noise_kept**2, _ALIGNMENT_SHARES)),
        lambda: 1.0 if leak and sigma <= lowest else _denoising_correction(patches, sigma, leak),
    ])  # fmt: skip
    if max(smoothing, denoising) < _LEAST_CORRECTION:
        smoothing = denoising = 1.0
    if denoising > smoothing:  # What a denoiser leaves in a patch follows the anatomy, not the coils.
        return Noise(sigma * denoising, flat, correction=denoising)
    profile = _smooth_profile(levels / sigma, patches.positions[rows[:, 0]], scan.mask, compute)
    # Alignment takes only the finest noise away, which leaves the fit and the floor with as much as before.
    return Noise(sigma * max(smoothing, 1 / scan.noise_kept), profile, correction=smoothing)


class _Patches:
    """Sets of nearby voxels from all over a scan's mask."""

    _MARGIN = 3 * _PATCH_REACH

    def __init__(self, scan: MaskedScan) -> None:
        self._scan, self.positions = scan, np.argwhere(scan.mask)
        self.floor = scan.floor
        self._stretch = None if scan.stretch is None else scan.stretch[scan.mask]
        self._numbers = np.full(np.add(scan.mask.shape, 2 * self._MARGIN), -1, np.int32)
        self._numbers[tuple((self.positions + self._MARGIN).T)] = np.arange(len(scan))
        offsets = np.vstack([[0, 0, 0], block_offsets(scan.affine, _PATCH_REACH)])
        self._offsets = offsets[np.argsort(np.square(offsets).sum(axis=1), kind="stable")]

    def rows(self, count: int, *, stride: int = 1, across: int | None = None) -> np.ndarray:
        """Return (n_layers, n_patches, patch_size) rows: each patch's centre, then the voxels nearest to it.

        There is one layer, unless the patches are to lie flat ``across`` an axis: then three, one behind the other.
        """
        offsets = self._offsets[None] * stride
        if across is not None:
            step = self._offsets[1:7][self._offsets[1:7, across] != 0][0]  # Follows the world, not the file.
            offsets = offsets[:, self._offsets[:, across] == 0] + np.multiply.outer([-1, 0, 1], step)[:, None]
        points = self.positions[spread_rows(self._scan, count), None] + self._MARGIN + offsets[:, None]
        nearby = self._numbers[tuple(np.moveaxis(points, -1, 0))]
        inside = (nearby >= 0).all(axis=0)
        counts = inside.sum(axis=1)
        size = min(_PATCH_VOXELS, int(np.median(counts)))
        chosen = np.argsort(~inside[counts >= size], axis=1, kind="stable")[None, :, :size]
        return np.take_along_axis(nearby[:, counts >= size], chosen, axis=2)

    def signal(self, rows: np.ndarray) -> np.ndarray:
        """Return the weighted volumes of some rows, as bright as they were acquired."""
        signal = self._scan.signal.take(rows, axis=0).compress(self._scan.acquisition.weighted, axis=-1).astype(float)
        return signal if self._stretch is None else signal / self._stretch[rows, None]


def _smoothing_correction(patches: _Patches, lowest: float, leak: float) -> float:
    """Undo smoothing or resampling. Scanners correlate the noise too, but only within slices."""
    least = 1.0
    for axis in (2, 1, 0):
        rows = patches.rows(_PROBES, across=axis)
        if rows.shape[2] < _SMALLEST_PATCH:
            return 1.0
        first, *others = patches.signal(rows)
        near, far = (np.median(_bulk_variance(_centred(other - first))) for other in others)
        least = min(least, 1 - near / far - leak if min(near, far) > lowest**2 else 0.0)
        if least <= _SHARED[0]:
            return 1.0
    return float(np.interp(least, _SHARED, (1, 1 + 2 * least)))


def _denoising_correction(patches: _Patches, sigma: float, leak: float) -> float:
    """Undo denoising or strong smoothing, after which a patch holds far less noise than distant voxels do."""

    def gain(stride: int) -> float:
        rows = patches.rows(_PROBES, stride=stride)[0]
        if rows.shape[1] < _SMALLEST_PATCH:
            return 1.0
        return float(np.median(_patch_levels(patches.signal(rows), sigma / 2, patches.floor))) / sigma

    if (hidden := gain(2)) - leak <= _HIDDEN[0]:
        return 1.0
    return float(np.interp(hidden - leak, _HIDDEN, (1, _DENOISED_GAIN * (hidden if leak else max(hidden, gain(3))))))


def _centred(patches: np.ndarray) -> np.ndarray:
    return patches - patches.mean(axis=1, keepdims=True)


def _patch_levels(patches: np.ndarray, lowest: float, floor: float) -> np.ndarray:
    """Return the noise level of each of (n_patches, n_voxels, n_volumes) patches."""
    means = patches.mean(axis=1)
    variance = _bulk_variance(patches - means[:, None])[:, None]
    sigma = np.maximum(np.sqrt(variance), lowest)
    for _ in range(5):  # Magnitudes near the noise floor vary less than the noise does.
        lifting = floor * sigma
        share = rician_variance(signal_from_mean(means, lifting), lifting).mean(axis=1, keepdims=True) / lifting**2
        sigma = np.maximum(np.sqrt(variance / share), lowest)
    return sigma[:, 0]


def _bulk_variance(centred: np.ndarray) -> np.ndarray:
    """Remove each patch's components until the largest that is left could be noise, and return the rest's variance."""
    short, long = sorted((centred.shape[1] - 1, centred.shape[2]))
    wide = centred if centred.shape[1] <= centred.shape[2] else centred.mT
    energy = np.maximum(np.linalg.eigvalsh(wide @ wide.mT)[:, ::-1][:, :short], 0)  # Quicker than singular values.
    removed = np.arange(short)
    variance = np.cumsum(energy[:, ::-1], axis=1)[:, ::-1] / ((short - removed) * (long - removed))
    bulk_edge = variance * (np.sqrt(short - removed) + np.sqrt(long - removed)) ** 2
    return variance[np.arange(len(centred)), np.argmax(energy <= bulk_edge, axis=1)]


def _smooth_profile(ratios: np.ndarray, centres: np.ndarray, mask: np.ndarray, compute: Compute) -> np.ndarray:
    """Return the geometric mean of the patches' ratios under a Gaussian window round each voxel."""
    width = max(_SMOOTHING * np.ptp(centres, axis=0).max(), _LEAST_SMOOTHING)
    windows = [
        np.exp(-0.5 * np.minimum(np.subtract.outer(index, index) ** 2 / width**2, 100))
        for index in map(np.arange, mask.shape)
    ]
    places = np.ravel_multi_index(tuple(centres.T), mask.shape)

    def smooth(values: np.ndarray | None) -> np.ndarray:
        volume = np.bincount(places, values, mask.size).astype(float).reshape(mask.shape)
        for window in windows:
            volume = np.tensordot(volume, window, (0, 0))
        return volume[mask]

    logarithms = np.log(np.clip(ratios, 1 / _LARGEST_RATIO, _LARGEST_RATIO))
    sums, weights = compute.run_all([partial(smooth, logarithms), partial(smooth, None)])
    return np.exp(sums / weights).astype(np.float32)
